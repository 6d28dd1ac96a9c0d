// Enqueue is another service that invalidates a field with only Redis. The tests
// compile it against a release, so its payload is that release's.
//
//	enqueue ADDR SOURCE ENTITY ID FIELD
package main

import (
	"context"
	"log"
	"os"

	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/tasks"
)

func main() {
	client := tasks.NewClient(redis.NewClient(&redis.Options{Addr: os.Args[1]}), "")
	ref := freshness.Ref{Source: os.Args[2], Entity: os.Args[3], ID: os.Args[4]}
	if err := client.Invalidate(context.Background(), []freshness.Ref{ref}, os.Args[5]); err != nil {
		log.Fatal(err)
	}
}
