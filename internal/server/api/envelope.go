package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// envelope is the body of every answer under /v1.
type envelope struct {
	Headers struct {
		StatusCode string `json:"STATUS_CODE"`
	} `json:"HEADERS"`
	Payload any `json:"PAYLOAD"`
	Updates any `json:"UPDATES,omitempty"`
}

// encodeEnvelope returns one line of JSON. Updates is nil when nothing changed.
func encodeEnvelope(status int, payload, updates any) ([]byte, error) {
	e := envelope{Payload: payload, Updates: updates}
	if payload == nil {
		e.Payload = struct{}{}
	}
	e.Headers.StatusCode = statusWord(status)
	return json.Marshal(e)
}

// statusWord is OK for every success, else the status's name, as in NOT_FOUND.
func statusWord(status int) string {
	if status < http.StatusBadRequest {
		return "OK"
	}
	return strings.ToUpper(strings.ReplaceAll(http.StatusText(status), " ", "_"))
}

// respond answers with an envelope.
func respond(w http.ResponseWriter, status int, payload, updates any) error {
	body, err := encodeEnvelope(status, payload, updates)
	if err != nil {
		return fmt.Errorf("encode the answer: %w", err)
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)+1))
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // the client has gone
	return nil
}

// decodeBody reads a JSON body into a struct, whatever the Content-Type, and
// refuses keys that the struct lacks. An empty body changes nothing.
func decodeBody(r *http.Request, into any) error {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	decoder.UseNumber()
	err = decoder.Decode(into)
	if err == nil {
		if _, err = decoder.Token(); err == nil {
			err = errors.New("there is more after the first value")
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	if known, ok := errors.AsType[*statusError](err); ok {
		return known
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if wrong.Field == "" {
			return failure(http.StatusBadRequest, "the body must be a JSON object, not a JSON %s", wrong.Value)
		}
		return failure(http.StatusBadRequest, "the body's %q cannot be a JSON %s", wrong.Field, wrong.Value)
	}
	if key, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		return failure(http.StatusBadRequest, "the body has the unknown key %.200s; /openapi.yaml lists the keys", key)
	}
	return failure(http.StatusBadRequest, "the body is not valid JSON: %v", err)
}
