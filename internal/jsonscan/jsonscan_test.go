package jsonscan_test

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/jsonscan"
)

var samples = []string{
	``, `0`, `-`, `01`, `1.`, `-0.5e+10`, `nul`, `[1,]`, `{"a"}`, `"\u12"`, `{} {}`,
	` {"a" : [1, {"b": null}, []], "long key of a record": "Tromsø \"\\\/ \u00e9\ud83d and more text", "c": true} `,
	"[false,\t-1.25E-3,\r\n\"\xff\xa2\xdc and bytes that are no UTF-8\", {}, \"\"]",
}

func requireAgreement(t *testing.T, text string) {
	var got, want []string
	err := jsonscan.Each(text, 10_000, func(key, value string) { got = append(got, key, value) })
	require.Equal(t, json.Valid([]byte(text)), err == nil, "%q", text)
	if root := gjson.Parse(text); err == nil && root.Type == gjson.JSON {
		for key, value := range root.ForEach {
			want = append(want, key.Raw, value.Raw)
		}
		require.Equal(t, want, got, "%q", text)
		if first := jsonscan.First(strings.TrimSpace(text), "a"); first != "" {
			require.Equal(t, root.Get("a").Raw, first, "%q", text)
		}
	}
}

func FuzzEachAgreesWithTheLibraries(f *testing.F) {
	for _, text := range samples {
		f.Add(text)
	}
	f.Fuzz(requireAgreement)
}

func TestDamagedTextIsJudgedAsTheLibrariesJudgeIt(t *testing.T) {
	const alphabet = "\"\\{}[]:,.-+eEu01 \n\x00\x1f\x7f\x80!#"
	random := rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		text := samples[len(samples)-1-random.IntN(2)]
		from := random.IntN(len(text))
		to := []int{from, from + 1, len(text)}[random.IntN(3)]
		c := random.IntN(len(alphabet))
		requireAgreement(t, text[:from]+alphabet[c:c+random.IntN(2)]+text[to:])
	}
}

func TestFirstGivesOnlyAScalarUnderTheVeryKey(t *testing.T) {
	for object, want := range map[string]string{
		`{"id":7,"b":1}`: `7`, `{ "id" : "a\"}" }`: `"a\"}"`, `{"id":null}`: `null`,
		`{"b":1,"id":7}`: ``, `{"idx":7}`: ``, `{"id":{"a":1}}`: ``, `["id",7]`: ``, `{"id":"7`: ``, `{"id"`: ``, `{`: ``, ``: ``,
	} {
		require.Equal(t, want, jsonscan.First(object, "id"), object)
	}
	require.Empty(t, jsonscan.First(`{"a\n":1}`, `a\n`), "an escape is not the text that spells it")
}

func TestDepthIsLimited(t *testing.T) {
	require.NoError(t, jsonscan.Each(`[{"a":["[[[["]}]`, 3, nil))
	require.ErrorIs(t, jsonscan.Each(`[{"a":[[]]}]`, 3, nil), jsonscan.ErrTooDeep)
	require.ErrorIs(t, jsonscan.Each(strings.Repeat("[", 1<<20), 512, nil), jsonscan.ErrTooDeep)
}

func BenchmarkEach(b *testing.B) {
	const record = `{"id":123456,"name":"Item 123456","email":"owner98765@example.com","status":"paid","city":"Osaka",` +
		`"description":"Lot 5c0ffee of batch 17, checked against order 3061715","quantity":765,"price":3765.63,"active":true,` +
		`"created_at":"2023-11-24T22:16:32Z","updated_at":"2023-11-26T01:42:37Z","tags":["t12","t20"]}`
	page := "[" + strings.Repeat(record+",", 999) + record + "]"
	b.SetBytes(int64(len(page)))
	for b.Loop() {
		require.NoError(b, jsonscan.Each(page, 512, nil))
	}
}
