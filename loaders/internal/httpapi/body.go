package httpapi

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"
	"unsafe"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"

	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	maxDepth = 512
	// maxErrorBody leaves room for the record that comes with a conflict.
	maxErrorBody = 16 << 20
)

// readBody returns an answer's decompressed body in UTF-8. ctx is the one that
// carries the request's timeout.
func (c *Client) readBody(ctx context.Context, in *http.Response) ([]byte, error) {
	limit := c.maxBody
	if in.StatusCode/100 != 2 {
		limit = min(limit, maxErrorBody)
	}
	if in.Body == http.NoBody || in.ContentLength == 0 {
		return nil, nil
	}
	if in.ContentLength > limit {
		return nil, c.tooLarge()
	}
	wire := &watchedReader{Reader: in.Body}
	var body []byte
	plain, err := decompress(wire, in.Header.Get("Content-Encoding"))
	switch {
	case err != nil:
	case plain == io.Reader(wire) && in.ContentLength > 0:
		body = make([]byte, in.ContentLength)
		_, err = io.ReadFull(wire, body)
	default:
		body, err = readUpTo(plain, limit)
	}
	switch {
	case err == nil:
		return toUTF8(body, in.Header.Get("Content-Type")), nil
	case errors.Is(err, errTooLarge):
		return nil, c.tooLarge()
	case errors.Is(err, loaders.ErrPermanent):
		return nil, err
	case ctx.Err() != nil && time.Since(wire.last) < c.timeout/4:
		// Unlike a stall, a body that is still arriving would do the same again.
		return nil, loaders.Permanent(fmt.Errorf(
			"timeout: the answer's body did not end within %s; ask for smaller pages or raise timeout", c.timeout))
	case ctx.Err() != nil:
		return nil, fmt.Errorf("timeout: the answer's body stalled and did not end within %s", c.timeout)
	}
	return nil, fmt.Errorf("the answer broke off: %s", c.Redact(err.Error()))
}

var errTooLarge = errors.New("too large")

func (c *Client) tooLarge() error {
	return loaders.Permanent(fmt.Errorf(
		"the answer is too large, or never ends: its size is past the limit of %d MiB; ask for smaller pages or raise max_response_mb",
		c.maxBody>>20))
}

// readUpTo reads in growing chunks and joins them last, so that a body past
// the limit costs no more memory than the limit.
func readUpTo(r io.Reader, limit int64) ([]byte, error) {
	var chunks [][]byte
	chunk, total := make([]byte, 0, 8<<10), int64(0)
	for {
		n, err := r.Read(chunk[len(chunk):cap(chunk)])
		chunk, total = chunk[:len(chunk)+n], total+int64(n)
		switch {
		case total > limit:
			return nil, errTooLarge
		case err == io.EOF:
			return bytes.Join(append(chunks, chunk), nil), nil
		case err != nil:
			return nil, err
		case len(chunk) == cap(chunk):
			chunks = append(chunks, chunk)
			chunk = make([]byte, 0, min(max(total/2, 8<<10), 4<<20))
		}
	}
}

// watchedReader notes when bytes last arrived.
type watchedReader struct {
	io.Reader
	last time.Time
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if n > 0 {
		w.last = time.Now()
	}
	return n, err
}

func decompress(wire io.Reader, encoding string) (io.Reader, error) {
	switch encoding = strings.ToLower(strings.TrimSpace(encoding)); encoding {
	case "gzip", "x-gzip":
		// A proxy that decompresses may leave the header in place.
		buffered := bufio.NewReaderSize(wire, 32<<10)
		if magic, _ := buffered.Peek(2); string(magic) != "\x1f\x8b" {
			return buffered, nil
		}
		return gzip.NewReader(buffered)
	case "deflate":
		return zlib.NewReader(wire)
	case "br", "zstd", "compress":
		return nil, loaders.Permanent(fmt.Errorf("the answer is compressed with %s; only gzip and deflate can be read", encoding))
	}
	return wire, nil
}

// toUTF8 goes by a byte-order mark, else by the charset. A charset other than
// UTF-16 counts only if the body is not valid UTF-8, because servers that name
// their platform's default outnumber those that use it.
func toUTF8(body []byte, contentType string) []byte {
	if rest, ok := bytes.CutPrefix(body, []byte("\xef\xbb\xbf")); ok {
		return rest
	}
	if len(body) < 2 {
		return body
	}
	decoder := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder()
	switch start := string(body[:2]); {
	case start == "\xfe\xff" || start == "\xff\xfe" || start[0] == 0 && start[1] != 0:
	case start[0] != 0 && start[1] == 0:
		decoder = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	default:
		_, params, _ := mime.ParseMediaType(contentType)
		charset, err := htmlindex.Get(params["charset"])
		if err != nil || charset == unicode.UTF8 || utf8.Valid(body) {
			return body
		}
		decoder = charset.NewDecoder()
	}
	if decoded, err := decoder.Bytes(body); err == nil {
		return decoded
	}
	return body
}

// maxParts bounds the memory of Response.Parts.
const maxParts = 10_000

func (c *Client) checkJSON(resp *Response) error {
	var parts []Part
	err := scan(resp.Body, func(key, value string) {
		if len(parts) <= maxParts {
			parts = append(parts, Part{key, value})
		}
	})
	if err == nil && len(parts) <= maxParts {
		resp.Parts = parts
	}
	switch {
	case err == nil || resp.Status == http.StatusNoContent:
		return nil
	case errors.Is(err, jsonscan.ErrTooDeep):
		return loaders.Permanent(fmt.Errorf("%s: the answer is nested too deeply, past the limit of %d levels", resp.Request, maxDepth))
	case len(bytes.TrimSpace(resp.Body)) == 0:
		return fmt.Errorf("%s: HTTP %d with an empty body, which is not JSON", resp.Request, resp.Status)
	}
	// Retried, since a maintenance page or a cut-off body may be gone next time.
	return fmt.Errorf("%s: HTTP %d, but the answer is not JSON; it begins %s", resp.Request, resp.Status, c.Excerpt(resp.Body))
}

// scan runs before any other parser, since those recurse without a limit.
func scan(body []byte, fn func(key, value string)) error {
	return jsonscan.Each(unsafe.String(unsafe.SliceData(body), len(body)), maxDepth, fn)
}
