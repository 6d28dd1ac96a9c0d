package probe

import (
	"net"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
)

func parseURL(text string) (*url.URL, error) {
	text = strings.TrimSpace(text)
	bare := !strings.Contains(text, "://")
	if bare {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || bare && !isLocal(u) && !strings.Contains(u.Host, ".") {
		// The text is not repeated: it may hold a password.
		return nil, badRequest("that is not an HTTP URL; give the address of a list, such as https://api.example.com/users")
	}
	if bare && isLocal(u) {
		u.Scheme = "http"
	}
	u.RawQuery, u.Fragment = strings.ReplaceAll(u.RawQuery, ";", "%3B"), ""
	if _, err := url.ParseQuery(u.RawQuery); err != nil {
		return nil, badRequest("the URL's query has a % that starts no escape; write it as %25")
	}
	return u, nil
}

func isLocal(u *url.URL) bool {
	return u.Hostname() == "localhost" || net.ParseIP(u.Hostname()).IsLoopback()
}

// sourceName returns example for api.example.com and for www.example.co.uk.
func sourceName(u *url.URL) string {
	labels := strings.Split(strings.ToLower(u.Hostname()), ".")
	if len(labels) < 2 || net.ParseIP(u.Hostname()) != nil {
		return "api"
	}
	labels = labels[:len(labels)-1]
	if last := len(labels) - 1; last > 0 && slices.Contains([]string{"co", "com", "org", "gov", "ac", "net"}, labels[last]) {
		labels = labels[:last]
	}
	name := plainName(labels[len(labels)-1], "api")
	if name == "freshet" || name == "information_schema" || strings.HasPrefix(name, "pg_") {
		return "api"
	}
	return name
}

var notEntity = regexp.MustCompile(`^(?i:v?[\d.]*|api|all|list|index|search)$`)

// entityName returns the last part of the path that can name the records.
func entityName(u *url.URL) string {
	for _, segment := range slices.Backward(strings.Split(u.Path, "/")) {
		if segment = strings.TrimSuffix(segment, path.Ext(segment)); !notEntity.MatchString(segment) {
			return plainName(segment, "records")
		}
	}
	return "records"
}

var plain = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

// plainName returns a name that SQL needs no quotes for.
func plainName(text, fallback string) string {
	if name := column.Name(text, false, nil); plain.MatchString(name) {
		return name
	}
	return fallback
}

// splitURL returns base_url and the list's path, as the file has them.
func splitURL(u *url.URL, query url.Values, secrets *vault) (base, list string) {
	whole := u.EscapedPath()
	at := max(strings.LastIndex(strings.TrimSuffix(whole, "/"), "/"), 0)
	base, list = u.Scheme+"://"+u.Host+whole[:at], "/"+strings.TrimPrefix(whole[at:], "/")
	if len(query) > 0 {
		list += "?" + readable.Replace(encode(query))
	}
	return secrets.refer(base), secrets.refer(list)
}

// encode writes a space as %20, since OData servers take + for itself.
func encode(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }

var readable = strings.NewReplacer("%2C", ",", "%3A", ":", "%2F", "/", "%24", "$")
