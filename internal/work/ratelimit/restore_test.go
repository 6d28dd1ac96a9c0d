package ratelimit

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

func TestEmptiedRedisIsToldWhatWasUsed(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.PrivateRedis(t).URL)
	gone, first, second := f.worker(4), f.worker(4), f.worker(4)
	r := hourly(5)
	r.MaxConcurrency = 3
	f.acquire(gone, r)()
	f.acquire(gone, r)()
	gone.Close()
	f.acquire(first, r)()
	f.acquire(second, r)
	require.NoError(t, second.Pause(t.Context(), "paused", time.Now().Add(time.Hour)))

	require.NoError(t, f.client.FlushAll(t.Context()).Err())
	f.acquire(first, r)
	f.refused(first, r)
	f.refused(first, Request{Source: "paused", MaxConcurrency: 1})
	usage, err := first.Usage(t.Context(), "shop", r.Rate)
	require.NoError(t, err)
	require.Equal(t, Usage{Requests: 5, InFlight: 2}, usage)
}

func TestRedisThatFellBackToAnOlderCopyIsToldTheRest(t *testing.T) {
	t.Parallel()
	server := testenv.PrivateRedis(t)
	f := newFleet(t, server.URL)
	l := f.worker(4)
	f.acquire(l, hourly(3))()
	require.NoError(t, f.client.Save(t.Context()).Err())
	f.acquire(l, hourly(3))()
	f.acquire(l, hourly(3))()
	server.Kill()
	server.Start(t)
	f.refused(l, hourly(3))
}

func TestWithoutRedisOnlyUnlimitedSourcesGoOn(t *testing.T) {
	t.Parallel()
	server := testenv.PrivateRedis(t)
	f := newFleet(t, server.URL)
	l := f.worker(4)
	f.acquire(l, hourly(5))()
	server.Kill()

	r := hourly(5)
	r.MaxWait = time.Millisecond
	_, err := l.Acquire(t.Context(), r)
	require.ErrorAs(t, err, new(*loaders.RateLimitError))
	f.acquire(l, Request{Source: "unlimited"})()
	require.Error(t, l.Pause(t.Context(), "paused", time.Now().Add(time.Hour)))
	f.refused(l, Request{Source: "paused"})

	server.Start(t)
	f.acquire(l, hourly(5))()
	f.refused(f.worker(1), Request{Source: "paused", MaxConcurrency: 1})
}

func TestLimitsWorkOnRedisCluster(t *testing.T) {
	t.Parallel()
	server := testenv.PrivateRedis(t, "--cluster-enabled", "yes", "--cluster-port", portOf(testenv.FreeAddr(t)), "--cluster-announce-ip", "127.0.0.1")
	node := newFleet(t, server.URL).client
	require.NoError(t, node.ClusterAddSlotsRange(t.Context(), 0, 16383).Err())
	testenv.Eventually(t, "the cluster is up", func() bool { return node.Set(t.Context(), "up", 1, 0).Err() == nil })

	f := newFleet(t, "redis-cluster://"+server.Addr)
	l, r := f.worker(4), hourly(1)
	r.MaxConcurrency = 1
	f.acquire(l, r)()
	f.refused(l, r)
	require.NoError(t, l.Pause(t.Context(), "shop", time.Now().Add(time.Hour)))
}

func portOf(address string) string { return address[len("127.0.0.1:"):] }
