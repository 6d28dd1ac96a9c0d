package probe

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNamesComeFromTheURL(t *testing.T) {
	for address, want := range map[string]string{
		"https://api.example.com/v2/orderItems/": "example.order_items",
		"shop.example.co.uk/products.json":       "example.products",
		"https://my-shop.example/countries/all":  "my_shop.countries",
		"localhost:3000/users/7/posts?x=1":       "api.posts",
		"http://127.0.0.1:3000":                  "api.records",
		"https://freshet.example/api/v1":         "api.records",
	} {
		u, err := parseURL(address)
		require.NoError(t, err)
		require.Equal(t, want, sourceName(u)+"."+entityName(u))
	}
}
