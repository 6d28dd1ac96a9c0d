package rest_test

import (
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/loaders"
)

func parseWritable(url, keys string) (*loaders.Write, error) {
	cfg, err := config.Parse("freshet.yaml", []byte(`sources: {s: {base_url: "`+url+`", entities: {books: {list: /books, `+keys+`}}}}`), nil)
	if err != nil {
		return nil, err
	}
	return cfg.Sources[0].Entities[0].Write, nil
}

func updateBook(t *testing.T, url, request, changes string) (loaders.Receipt, error) {
	t.Helper()
	write, err := parseWritable(url, `write: {update: `+request+`}`)
	require.NoError(t, err)
	return write.Update(t.Context(), loaders.Operation{Kind: loaders.Update, Target: loaders.Target{ID: "7", Key: []string{"7"}}, Changes: []byte(changes)})
}

const flatMutation = `{path: /graphql, method: POST, wrap: variables, body: {query: "mutation { m }", variables: {id: "{id}"}}}`

func TestAWritesFieldsJoinItsBody(t *testing.T) {
	t.Parallel()
	const changes = `{"views":12345678901234567890,"note":null,"attributes":{"title":"a"}}`
	for request, want := range map[string]string{
		`{path: "/books/{id}", wrap: data, body: {data: {type: books, id: "{id}", attributes: {lang: en}}, meta: 1}}`: `{"meta":1,"data":
			{"type":"books","id":"7","views":12345678901234567890,"note":null,"attributes":{"lang":"en","title":"a"}}}`,
		`{path: "/books/{id}", wrap: a.b}`:          `{"a":{"b":` + changes + `}}`,
		`{path: "/books/{id}", body: {note: none}}`: changes,
		flatMutation: `{"query":"mutation { m }","variables":{"id":"7",` + changes[1:] + `}`,
		`{path: /graphql, wrap: input, body: {query: "mutation { m }", variables: {input: {id: "{id}"}}}}`: `{"query":"mutation { m }","variables":
			{"input":{"id":"7",` + changes[1:] + `}}`,
	} {
		bodies := make(chan string, 1)
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			bodies <- string(body)
			fmt.Fprint(w, `{"data":{"m":{"id":"7"}}}`)
		})
		_, err := updateBook(t, url, request, changes)
		require.NoError(t, err)
		body := <-bodies
		require.JSONEq(t, want, body, request)
		require.Contains(t, body, "12345678901234567890")
	}
}

func TestAMutationsErrorIsARejectionUnlessItMayPass(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		status     int
		body, want string
	}{
		{200, `{"data":{"m":{"id":"7","userErrors":[]}}}`, "ok"},
		{200, `{"errors":[{"message":"Variable \"$timeout\" got invalid value \"x\""}]}`, "fail"},
		{500, `{"errors":[{"message":"Variable \"$views\" got invalid value \"x\""}]}`, "fail"},
		{200, `{"data":{"m":null},"errors":[{"message":"title is too long","path":["m"]}]}`, "fail"},
		{200, `{"errors":[{"message":"no","extensions":{"code":"validation-failed"}}]}`, "fail"},
		{200, `{"data":{"m":{"book":null,"userErrors":[{"message":"title is blank"}]}}}`, "fail"},
		{200, `{"data":null,"errors":[{"message":"no","extensions":{"code":"INTERNAL_SERVER_ERROR"}}]}`, "retry"},
		{200, `{"errors":[{"message":"Something went wrong"}]}`, "retry"},
		{500, `{"errors":[{"message":"no"}]}`, "retry"},
		{200, `{"errors":[{"message":"no","type":"RATE_LIMITED"}]}`, "wait"},
		{200, `{"errors":[{"message":"no","extensions":{"code":"UNAUTHENTICATED"}}]}`, "denied"},
	} {
		receipt, err := updateBook(t, answering(t, c.status, c.body), flatMutation, `{}`)
		require.Equal(t, c.want, class(err), c.body)
		require.Equal(t, c.want == "ok", receipt.Record != nil, c.body)
	}
}

func TestARecordIsReadInTheWrapperOfItsUpdateOnceItIsNotFoundBare(t *testing.T) {
	t.Parallel()
	for _, answer := range []string{`{"id":7}`, `{"book":{"id":7}}`} {
		write, err := parseWritable(answering(t, http.StatusOK, answer), `write: {update: {path: "/books/{id}", wrap: book}}`)
		require.NoError(t, err)
		var read loaders.Answer
		for range 2 {
			read, err = write.Read(t.Context(), loaders.Target{ID: "7"})
			require.NoError(t, err)
		}
		require.JSONEq(t, `{"id":7}`, string(read.Record))
	}
}

func TestAMistakeInToOrConfirmOverIsNamed(t *testing.T) {
	t.Parallel()
	for keys, want := range map[string]string{
		`write: {create: /books, confirm_over: -1}`:                    "write.confirm_over: must not be negative",
		`write: {create: /books}, fields: {a: {to: "x..y"}}`:           "fields.a.to: must be a key",
		`write: {create: /books}, fields: {a: {to: x}, b: {to: x.id}}`: "fields.b.to: would overwrite the field a",
	} {
		_, err := parseWritable("http://localhost", keys)
		require.ErrorContains(t, err, want)
	}
}
