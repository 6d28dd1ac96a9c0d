package probe

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Variable is an environment variable that stands for a secret.
type Variable struct {
	Name string `json:"name"`
	// Holds says which secret, as in "the X-Api-Key header".
	Holds string `json:"holds"`
}

// credentials are the keys of a source that authenticate it, in the file's
// order and spelling: each secret is a ${VARIABLE}.
type credentials struct {
	auth, headers, query []pair
}

type pair struct{ key, value string }

// vault keeps the secrets that the user gave, under the names of variables.
type vault struct {
	prefix string
	names  map[string]string // by secret
	unset  []Variable
}

var (
	secretName = regexp.MustCompile(`(?i)key|token|secret|passw|pwd|credential|signature|session|cookie|bearer|jwt|auth($|[^o]|ori[sz])|(^|[-_])(sig|pass|pat|app_?id)$`)
	// plainParam matches names that only look like those of secrets.
	plainParam  = regexp.MustCompile(`(?i)keyword|(page|next|sync|sort|order|continuation|project)[-_]?(key|token)$`)
	plainHeader = regexp.MustCompile(`(?i)^(accept.*|content-type|user-agent|prefer|cache-control)$|version$|(tenant|org|organi[sz]ation|account|workspace|locale|region)(-?id)?$`)
	// randomText matches what looks like a key whatever it is called.
	randomText   = regexp.MustCompile(`^[A-Za-z0-9]{32,}$|^(sk|pk|rk|gh[a-z]|xox[a-z]|glpat)[-_][\w-]{8,}$|^eyJ[\w.-]{20,}$`)
	variableName = regexp.MustCompile(`^[A-Za-z_]\w*$`)
	reference    = regexp.MustCompile(`\$\{(\w+)\}`)
	notInName    = regexp.MustCompile(`[^A-Z0-9]+`)
)

const (
	shortestHidden  = 4 // a shorter secret would blank ordinary words
	shortestMatched = 8 // a shorter secret can equal a variable by chance
)

// keep returns the reference that stands for a secret. It uses the variable that
// holds the secret already, if there is one.
func (v *vault) keep(secret, name, holds string) string {
	if v.names[secret] == "" {
		name = strings.TrimPrefix(strings.ToUpper(name), strings.ToUpper(v.prefix)+"_")
		name = strings.Trim(notInName.ReplaceAllString(strings.ToUpper(v.prefix+"_"+name), "_"), "_0123456789")
		for slices.Contains(slices.Collect(maps.Values(v.names)), name) {
			name += "_2"
		}
		if held := variableHolding(secret); held != "" {
			name = held
		} else if os.Getenv(name) != secret {
			v.unset = append(v.unset, Variable{Name: name, Holds: holds})
		}
		v.remember(secret, name)
	}
	return "${" + v.names[secret] + "}"
}

func (v *vault) remember(secret, name string) {
	if v.names == nil {
		v.names = map[string]string{}
	}
	v.names[secret] = name
}

func variableHolding(secret string) string {
	for _, entry := range slices.Sorted(slices.Values(os.Environ())) {
		name, value, _ := strings.Cut(entry, "=")
		if value == secret && len(secret) >= shortestMatched && name != "_" && variableName.MatchString(name) {
			return name
		}
	}
	return ""
}

// read returns the value of a variable that the user named.
func (v *vault) read(name string) (string, error) {
	secret := strings.TrimSpace(os.Getenv(name))
	switch {
	case secret != "":
		v.remember(secret, name)
		return secret, nil
	case !variableName.MatchString(name) || name != strings.ToUpper(name) || randomText.MatchString(name):
		return "", badRequest("no environment variable has that name; give the name of the variable, such as API_TOKEN, and not its value")
	}
	return "", badRequest(fmt.Sprintf("the environment variable %s is not set; export it first", name))
}

// redact returns a message without the secrets.
func (v *vault) redact(text string) string { return v.replace(text, shortestHidden) }

// refer returns a part of the URL as a value of the file.
func (v *vault) refer(text string) string {
	return v.replace(strings.ReplaceAll(text, "$$", "$$$$"), shortestMatched)
}

func (v *vault) replace(text string, shortest int) string {
	var pairs []string
	for _, secret := range slices.SortedFunc(maps.Keys(v.names), func(a, b string) int { return cmp.Compare(len(b), len(a)) }) {
		if name := "${" + v.names[secret] + "}"; len(secret) >= shortest {
			pairs = append(pairs, secret, name, url.QueryEscape(secret), name, url.PathEscape(secret), name)
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// takeFromURL moves the credentials out of u, into c and into what is written.
func (c *client) takeFromURL(u *url.URL, written *credentials) {
	if user := u.User; user != nil {
		password, _ := user.Password()
		c.setBasic(user.Username(), password, written)
		u.User = nil
	}
	query := u.Query()
	for _, name := range slices.Sorted(maps.Keys(query)) {
		value := query.Get(name)
		if value != "" && (secretName.MatchString(name) && !plainParam.MatchString(name) || !isPlace(name, value) && looksSecret(value)) {
			written.query = append(written.query, pair{name, c.secrets.keep(value, name, "the URL's "+name+" parameter")})
			c.query.Set(name, value)
			query.Del(name)
		}
	}
	u.RawQuery = query.Encode()
	for segment := range strings.SplitSeq(u.Path, "/") {
		// In a path, hexadecimal text is far more often an account's id.
		if looksSecret(segment) && (strings.Trim(segment, "0123456789abcdef") != "" || variableHolding(segment) != "") {
			c.secrets.keep(segment, "path_key", "the key in the URL's path")
		}
	}
}

func looksSecret(text string) bool {
	return randomText.MatchString(text) || secretName.MatchString(variableHolding(text))
}

func (c *client) setBasic(user, password string, written *credentials) {
	encoded := base64.StdEncoding.EncodeToString([]byte(user + ":" + password))
	c.header.Set("Authorization", "Basic "+encoded)
	// Some APIs take their key as the user name, with a dummy or no password.
	if len(password) < shortestHidden || len(user) >= 20 || password == "api_token" || password == "x-oauth-basic" {
		user = c.secrets.keep(user, "user", "the user name")
	} else {
		user = escape(user)
	}
	written.auth = []pair{{"type", "basic"}, {"username", user}}
	if password != "" {
		written.auth = append(written.auth, pair{"password", c.secrets.keep(password, "password", "the password")})
	}
	c.secrets.remember(encoded, "CREDENTIALS")
}

func (c *client) setToken(variable string, written *credentials) error {
	variable = strings.Trim(variable, "${}")
	token, err := c.secrets.read(variable)
	if scheme, rest, ok := strings.Cut(token, " "); ok && strings.EqualFold(scheme, "bearer") {
		token = rest
		c.secrets.remember(token, variable)
	}
	c.header.Set("Authorization", "Bearer "+token)
	written.auth = []pair{{"type", "bearer"}, {"token", "${" + variable + "}"}}
	return err
}

func (c *client) addHeader(line string, written *credentials) error {
	name, typed, ok := strings.Cut(line, ":")
	name, typed = strings.TrimSpace(name), strings.TrimSpace(typed)
	if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(typed) {
		return badRequest(`a header is written as "Name: value", on one line`)
	}
	var err error
	sent := reference.ReplaceAllStringFunc(typed, func(match string) string {
		secret, unset := c.secrets.read(strings.Trim(match, "${}"))
		err = cmp.Or(err, unset)
		return secret
	})
	if c.header.Get(name) != "" {
		return badRequest(fmt.Sprintf("the header %s is given twice, or also by the URL or the token; keep one", name))
	}
	c.header.Set(name, sent)

	authorization := http.CanonicalHeaderKey(name) == "Authorization"
	scheme, value := "", typed
	if first, rest, ok := strings.Cut(typed, " "); ok && authorization {
		scheme, value = first+" ", strings.TrimSpace(rest)
	}
	switch {
	case sent != typed:
	case value == "" || plainHeader.MatchString(name):
		value = escape(value)
	case authorization:
		value = c.secrets.keep(value, "token", "the token")
	default:
		value = c.secrets.keep(value, strings.TrimPrefix(strings.ToLower(name), "x-"), "the value of the "+name+" header")
	}
	if strings.EqualFold(scheme, "bearer ") {
		written.auth = []pair{{"type", "bearer"}, {"token", value}}
	} else {
		written.headers = append(written.headers, pair{name, scheme + value})
	}
	return err
}

// escape keeps the configuration reader from taking text for a variable.
func escape(text string) string { return strings.ReplaceAll(text, "$", "$$") }
