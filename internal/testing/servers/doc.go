// Package servers tests the freshet binary against servers that others wrote,
// which share none of its assumptions. The tests need the build tag "servers"
// and Debian's packages: "make test-servers" installs those and runs them.
//
// Each test starts a server of its own on loopback. NAME_test.go starts one,
// edits its records and reads them from its database; NAME_read_test.go mirrors
// it. A mirror is compared with the database, never with the API that filled it.
package servers
