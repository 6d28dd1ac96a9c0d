package api

import (
	"crypto/hmac"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"html/template"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"
)

const (
	sessionCookie = "freshet_session"
	sessionLength = 7 * 24 * time.Hour
)

var (
	//go:embed signin.html
	signInHTML string
	signInPage = template.Must(template.New("sign-in").Parse(signInHTML))
)

func (s *Server) signInRoutes() []route {
	return []route{
		{pattern: "GET /sign-in", handle: s.signInForm, access: anonymous},
		{pattern: "POST /sign-in", handle: s.signIn, access: anonymous},
		{pattern: "POST /sign-out", handle: s.signOut, access: anonymous},
	}
}

func (s *Server) signInForm(w http.ResponseWriter, r *http.Request) error {
	if s.config.APIToken == "" {
		http.Redirect(w, r, "/", http.StatusSeeOther)
		return nil
	}
	showSignIn(w, http.StatusOK, r.URL.Query().Get("next"), "")
	return nil
}

func showSignIn(w http.ResponseWriter, status int, next, problem string) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'")
	w.WriteHeader(status)
	_ = signInPage.Execute(w, struct{ Next, Problem string }{next, problem}) // the client has gone
}

func (s *Server) signIn(w http.ResponseWriter, r *http.Request) error {
	next := r.PostFormValue("next")
	if !ownPath(next) {
		next = "/"
	}
	if !s.isToken(r.PostFormValue("token")) {
		showSignIn(w, http.StatusUnauthorized, next, "That is not this installation's api_token.")
		return nil
	}
	expiry := strconv.FormatInt(time.Now().Add(sessionLength).Unix(), 10)
	setSession(w, r, expiry+"."+s.seal(expiry), int(sessionLength.Seconds()))
	http.Redirect(w, r, next, http.StatusSeeOther)
	return nil
}

// ownPath refuses what a browser would read as the address of another site.
func ownPath(path string) bool {
	return strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "//") &&
		!strings.ContainsFunc(path, func(r rune) bool { return r == '\\' || unicode.IsControl(r) })
}

func (s *Server) signOut(w http.ResponseWriter, r *http.Request) error {
	setSession(w, r, "", -1)
	http.Redirect(w, r, "/sign-in", http.StatusSeeOther)
	return nil
}

func setSession(w http.ResponseWriter, r *http.Request, value string, seconds int) {
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Secure is set whenever the page came over TLS
		Name:     sessionCookie,
		Value:    value,
		Path:     "/",
		MaxAge:   seconds,
		HttpOnly: true,
		SameSite: http.SameSiteStrictMode,
		Secure:   strings.HasPrefix(r.Header.Get("Origin"), "https:") || r.Header.Get("X-Forwarded-Proto") == "https",
	})
}

// seal signs a session's expiry with the token. Every replica can check that,
// the cookie does not hold the token, and a new token ends all sessions.
func (s *Server) seal(expiry string) string {
	mac := hmac.New(sha256.New, []byte(s.config.APIToken))
	mac.Write([]byte("freshet session " + expiry))
	return hex.EncodeToString(mac.Sum(nil))
}

func (s *Server) signedIn(r *http.Request) bool {
	cookie, err := r.Cookie(sessionCookie)
	if err != nil {
		return false
	}
	expiry, seal, _ := strings.Cut(cookie.Value, ".")
	seconds, err := strconv.ParseInt(expiry, 10, 64)
	return err == nil && time.Now().Unix() < seconds && hmac.Equal([]byte(seal), []byte(s.seal(expiry)))
}
