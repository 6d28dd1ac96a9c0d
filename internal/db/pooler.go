package db

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// A pooler such as PgBouncer may give each transaction another session, and
// that session to a stranger afterwards. So behind one, statements have no
// names, and each transaction brings the settings along. Most transactions are
// single statements sent from all over the code, which is why the settings are
// added where all of them pass: on the wire, at no further round trip.

const pooledSetting = "freshet.pooled"

// PooledSQL is an SQL condition that holds if its statement came through a pooler.
const PooledSQL = `(current_setting('` + pooledSetting + `', true) IS NOT DISTINCT FROM 'on')`

func pooled(conn *pgconn.PgConn) bool { return conn.CustomData()[pooledSetting] != nil }

// usePooler makes the connections of config leave nothing in a session.
// isolation is the database's default level.
func usePooler(config *pgx.ConnConfig, isolation string) {
	p := newPrelude(isolation, append([]setting{
		{applicationName, config.RuntimeParams[applicationName]}, {"timezone", config.RuntimeParams["timezone"]}, {pooledSetting, "on"},
	}, tuning...))
	delete(config.RuntimeParams, applicationName) // a session has it only while it is ours
	config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	config.DescriptionCacheCapacity = max(config.DescriptionCacheCapacity, 512)
	config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		c := &wire{prelude: p, in: bufio.NewReader(r), out: w}
		return pgproto3.NewFrontend(c, c)
	}
	config.AfterConnect = func(_ context.Context, conn *pgconn.PgConn) error {
		conn.CustomData()[pooledSetting] = true
		return nil
	}
}

// prelude makes settings for one transaction, in each of the two protocols.
type prelude struct {
	text               string // goes before the text of a simple query
	messages           []byte // go before a Parse message
	inText, inMessages int32  // numbers of statements
}

func newPrelude(isolation string, settings []setting) *prelude {
	// SET takes no snapshot, so a BEGIN that follows can still choose its level.
	p := &prelude{text: `SET LOCAL transaction_isolation = '` + readCommitted + `';`, inText: 1}
	for _, s := range settings {
		p.text += `SET LOCAL ` + s.name + ` = ` + literal(s.value) + `;`
		p.inText++
	}
	// Here SET LOCAL would log a warning. The level ends with the transaction anyway.
	statements := []string{`SET transaction_isolation = '` + readCommitted + `'`, `SELECT ` + setConfig(settings, true)}
	if isolation == readCommitted {
		statements = statements[1:]
	}
	for _, sql := range statements {
		for _, m := range []pgproto3.FrontendMessage{&pgproto3.Parse{Query: sql}, &pgproto3.Bind{}, &pgproto3.Execute{}} {
			p.messages, _ = m.Encode(p.messages) // fails only above a gigabyte
		}
		p.inMessages++
	}
	return p
}

func literal(s string) string { return `'` + strings.ReplaceAll(s, `'`, `''`) + `'` }

// The types of the messages that wire tells apart. A message begins with its
// type and its length, which counts itself.
const (
	queryMessage, parseMessage                  = 'Q', 'P'
	completeMessage, errorMessage, readyMessage = 'C', 'E', 'Z'
	noticeMessage, statusMessage, notifyMessage = 'N', 'S', 'A'

	headerSize = 5
)

// wantsPrelude leaves out the likes of VACUUM, which have to be sent alone.
var wantsPrelude = regexp.MustCompile(`^(?:\s|\(|--.*\n)*(?i:begin|start|select|with|insert|update|delete|merge|set|show|lock)\b`)

// wire sends the prelude with the first statement of each transaction, and
// keeps its answers from pgx. It relies on pgx writing whole messages, and
// awaiting the end of one exchange before it starts the next.
type wire struct {
	*prelude
	in  *bufio.Reader
	out io.Writer

	left   int          // bytes that Read still has to pass on of the current message
	idle   atomic.Bool  // no transaction is open
	hidden atomic.Int32 // statements of the prelude that are still to be answered
}

func (w *wire) Write(p []byte) (int, error) {
	if len(p) < headerSize || p[0] != queryMessage && p[0] != parseMessage || !w.idle.Swap(false) {
		return w.out.Write(p)
	}
	var out bytes.Buffer
	switch body := p[headerSize:]; {
	case p[0] == parseMessage:
		w.hidden.Store(w.inMessages)
		out.Grow(len(w.messages) + len(p))
		out.Write(w.messages)
		out.Write(p)
	case wantsPrelude.Match(body):
		w.hidden.Store(w.inText)
		length := binary.BigEndian.Uint32(p[1:]) + uint32(len(w.text)) //nolint:gosec // a short text
		out.Write(binary.BigEndian.AppendUint32([]byte{queryMessage}, length))
		out.WriteString(w.text)
		out.Write(body)
	default:
		return w.out.Write(p)
	}
	n, err := w.out.Write(out.Bytes())
	return min(n, len(p)), err // zero tells pgx that a retry is safe
}

func (w *wire) Read(p []byte) (int, error) {
	for w.left == 0 {
		if err := w.next(); err != nil {
			return 0, err
		}
	}
	n, err := w.in.Read(p[:min(len(p), w.left)])
	w.left -= n
	return n, err
}

// next drops the next message or lets it through. It consumes nothing if it
// fails, because pgx reads on after a timeout.
func (w *wire) next() error {
	header, err := w.in.Peek(headerSize)
	if err != nil {
		return err
	}
	kind, size := header[0], 1+int(binary.BigEndian.Uint32(header[1:]))
	switch kind {
	case noticeMessage, statusMessage, notifyMessage: // these come at any time
	case errorMessage: // the server skips the rest
		w.hidden.Store(0)
	case readyMessage:
		message, err := w.in.Peek(headerSize + 1)
		if err != nil {
			return err
		}
		w.idle.Store(message[headerSize] == 'I')
	default:
		if w.hidden.Load() == 0 {
			break
		}
		if _, err := w.in.Peek(size); err != nil {
			return err
		}
		if kind == completeMessage {
			w.hidden.Add(-1)
		}
		_, err := w.in.Discard(size)
		return err
	}
	w.left = size
	return nil
}
