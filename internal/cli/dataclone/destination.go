package dataclone

import (
	"cmp"
	"math"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

const useOnlyPostgres = "Freshet writes only to PostgreSQL, not to %s. Give --db_provider PostgreSQL with --db_host, --db_port, " +
	`--db_username, --db_password and --db_name, or set Destination to {"Provider": "PostgreSQL", "PostgreSQL": ` +
	`{"server": ..., "port": 5432, "user": ..., "password": ..., "database": ...}}, or remove both and set FRESHET_DATABASE_URL`

// destination returns the URL of the job's database, or "" if it names none.
func (l *loader) destination() string {
	destination := l.root.get("Destination")
	provider := l.flag("db_provider", l.flags.DBProvider, destination.get("Provider"))
	section := destination.get("PostgreSQL", "Postgres")
	port := l.flag("db_port", l.flags.DBPort, section.get("port"))
	name := strings.TrimSpace(provider.text())
	if name != "" && !slices.Contains([]string{"postgresql", "postgres", "pg"}, strings.ToLower(name)) {
		provider.fail(useOnlyPostgres, strconv.Quote(name))
	}
	// The tool's default is MySQL, so a job may be meant for it without saying so.
	for _, other := range []struct{ name, port string }{{"MySQL", "3306"}, {"MSSQL", "1433"}} {
		settings := destination.get(other.name)
		switch {
		case name == "" && section == nil && settings.given():
			settings.fail(useOnlyPostgres, other.name)
		case name == "" && port.text() == other.port:
			port.fail(useOnlyPostgres, other.name+", whose port this is")
		case settings.given():
			l.notice(settings, "the destination is PostgreSQL")
			settings.children = nil
		}
	}

	host := l.flag("db_host", l.flags.DBHost, section.get("server", "host")).text()
	user := l.flag("db_username", l.flags.DBUsername, section.get("user")).text()
	password := l.flag("db_password", l.flags.DBPassword, section.get("password")).text()
	database := l.flag("db_name", l.flags.DBName, section.get("database")).text()
	if limit := section.get("connectionLimit", "ConnectionPoolLimit", "max"); limit.given() {
		l.notice(limit, "Freshet sizes its own pool; to change it, set FRESHET_DATABASE_URL with pool_max_conns")
	}
	if host+user+password+database == "" && !port.given() {
		return ""
	}

	address := url.URL{Scheme: "postgres", Path: "/" + cmp.Or(database, "meadow")}
	query, portText := url.Values{}, strconv.Itoa(cmp.Or(port.number(math.MaxUint16), 5432))
	switch host = strings.Trim(host, "[] "); {
	case strings.HasPrefix(host, "/"):
		query.Set("host", host)
		query.Set("port", portText)
	case strings.ContainsAny(host, "/@ ") || strings.Count(host, ":") == 1:
		l.flag("db_host", l.flags.DBHost, section.get("server", "host")).fail("must be only a host; give the port and the rest on their own")
	default:
		address.Host = net.JoinHostPort(cmp.Or(host, "127.0.0.1"), portText)
	}
	if password != "" {
		address.User = url.UserPassword(user, password)
	} else if user != "" {
		address.User = url.User(user)
	}
	if ssl := section.get("ssl"); ssl != nil && ssl.value.Type != gjson.False {
		query.Set("sslmode", "verify-full")
		if verify := ssl.value.Get("rejectUnauthorized"); verify.Type == gjson.False {
			ssl.get("rejectUnauthorized")
			query.Set("sslmode", "require")
		}
	}
	address.RawQuery = query.Encode()
	return address.String()
}
