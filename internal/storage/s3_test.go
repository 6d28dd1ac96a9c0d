package storage

import (
	"net"
	"net/url"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAHostThatDoesNotExistIsTakenForABucketsName(t *testing.T) {
	t.Parallel()
	err := new(bucket).explain(&url.Error{Op: "Get", Err: &net.DNSError{Name: "my-bucket", IsNotFound: true}})
	require.ErrorContains(t, err, "begins with the endpoint")
}
