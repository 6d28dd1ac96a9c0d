// Package chaos holds the tests that break a running fleet: real processes on
// real PostgreSQL and Redis, driven only through commands and HTTP.
package chaos
