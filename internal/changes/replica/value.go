package replica

import (
	"encoding/hex"
	"encoding/json"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

var null = json.RawMessage("null")

func isNull(value []byte) bool { return len(value) == 0 || string(value) == "null" }

// toWire turns a column's canonical JSON into a record's value. What MessagePack
// cannot hold exactly, or dimple_db would read as NULL, becomes a string.
func toWire(t loaders.Type, value gjson.Result) any {
	switch {
	case value.Type == gjson.Null:
		return nil
	case t == loaders.JSON:
		return value.Raw
	case value.Type == gjson.String:
		return value.Str
	case t == loaders.Text: // logged before the column became text
		return value.Raw
	case value.Type == gjson.True:
		return int64(1)
	case value.Type == gjson.False:
		return int64(0)
	}
	if n, err := strconv.ParseInt(value.Raw, 10, 64); err == nil {
		return n
	}
	return value.Raw
}

// fromWire returns a record's value as the canonical JSON of a column, if it fits.
func fromWire(t loaders.Type, value any) (json.RawMessage, bool) {
	var raw string
	switch v := value.(type) {
	case nil:
		return null, true
	case int64:
		raw = strconv.FormatInt(v, 10)
	case float64:
		raw = strconv.FormatFloat(v, 'f', -1, 64)
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return fromWire(t, map[string]string{"NaN": "NaN", "+Inf": "Infinity", "-Inf": "-Infinity"}[raw])
		}
	case []byte:
		if utf8.Valid(v) {
			return fromWire(t, string(v))
		}
		return fromWire(t, `\x`+hex.EncodeToString(v)) // as PostgreSQL writes bytes
	case string:
		if t == loaders.JSON && json.Valid([]byte(v)) {
			raw = v
			break
		}
		quoted := column.AppendString(make([]byte, 0, len(v)+2), v)
		if t == loaders.Number && (v == "NaN" || v == "Infinity" || v == "-Infinity") {
			return quoted, true // no source sends these, but SQL can store them
		}
		raw = string(quoted)
	}
	canonical, fit := column.AppendJSON(nil, t, raw, true)
	return canonical, fit != column.Misfit
}

func timestamp(t time.Time) json.RawMessage {
	value, _ := fromWire(loaders.Timestamp, t.Format(time.RFC3339Nano))
	return value
}
