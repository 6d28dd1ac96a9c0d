package loaders

import (
	"context"
	"encoding/json"
	"slices"
	"time"
)

// Write sends an entity's local edits to the source.
//
// Its functions classify errors as loaders do. A [Permanent] error is a
// rejection, which waits in the outbox for a person. ErrNotFound says that the
// record is gone, and a *ConflictError that the base is out of date. After any
// other error the operation is sent again, for as long as it takes.
type Write struct {
	// Create, Update and Delete each make one request. If one is nil, local
	// edits of that kind are refused.
	Create, Update, Delete func(ctx context.Context, op Operation) (Receipt, error)
	// Batch, if set, is called in their place with up to BatchSize operations,
	// each on another record and none forced. It returns their receipts in the
	// same order. After a Permanent error they are sent one by one.
	Batch     func(ctx context.Context, ops []Operation) ([]Receipt, error)
	BatchSize int
	// Needs is as for a Loader. The values are those after the edit.
	Needs []string
	// To holds, by the name of a declared field, the dotted path at which an
	// Operation has its value, for a source that takes it elsewhere than it gives it.
	To map[string]string
	// ConfirmOver, if set, is the most rows of the entity that one transaction
	// may edit. All edits of a larger one are held until a person confirms them.
	ConfirmOver *int

	// Version is the dotted path of the value in a record that changes with
	// every write, such as its time of change. Alternatives are separated by "|".
	Version string
	// ChecksBase promises that the source refuses an operation whose Version or
	// Validator is out of date. Otherwise the record is read before each write
	// and compared with the one that was edited.
	ChecksBase bool
	// Read loads one record for that comparison, if the entity has no Get. An
	// answer without a Record says that the source cannot tell.
	Read func(ctx context.Context, target Target) (Answer, error)

	// Conflict is the strategy. Empty means AutoPreserve.
	Conflict Strategy
	// Merge returns the record to send under the strategy Merge. In a delete,
	// nil lets the delete go ahead.
	Merge func(ctx context.Context, c Conflict) (json.RawMessage, error)
	// Resolve decides under the strategy Manual. Without it a person does.
	Resolve func(ctx context.Context, c Conflict) (Resolution, error)
	// DropUnresolved gives up an edit whose conflict stays unresolved, where it
	// would otherwise wait in the outbox.
	DropUnresolved bool
}

// OperationKind says what a local edit did to its record.
type OperationKind string

// The kinds of operation.
const (
	Create OperationKind = "create"
	Update OperationKind = "update"
	Delete OperationKind = "delete"
)

// Operation is one local edit on its way to the source.
type Operation struct {
	Kind OperationKind
	// Target is the record. In a create that leaves the id to the source, its ID
	// and those parts of its Key are empty. Its Validator is the base's.
	Target Target
	// IdempotencyKey is the same whenever this very operation is sent again, and
	// differs as soon as anything else in it does.
	IdempotencyKey string
	// Record is the whole record as it should become, and Changes holds those of
	// its top-level keys that the edit touches. Both are nil in a delete.
	Record, Changes json.RawMessage
	// Version is the base's value at Write.Version, exactly as the source sent it.
	Version json.RawMessage
	// Force asks the source to skip its check of the base.
	Force bool
}

// Receipt is the source's answer to an Operation.
type Receipt struct {
	// Record is the record as the source now has it; nil if it did not say.
	Record json.RawMessage
	// ID is the id of a created record, if Record does not hold it.
	ID        string
	Validator string
	// Err is the failure of this operation alone, in a batch.
	Err error
}

// ConflictError says that the source refused an operation's base.
type ConflictError struct {
	// Record and Validator are the source's current ones. Without a Record, it
	// is read from the source.
	Record    json.RawMessage
	Validator string
	// Version is the source's version or time, if it gave one beside Record.
	Version json.RawMessage
	// Reason is the source's own account.
	Reason string
}

func (e *ConflictError) Error() string {
	if e.Reason == "" {
		return "the record has changed at the source"
	}
	return e.Reason
}

// Strategy says what happens to an edit whose record has changed at the source.
type Strategy string

// The conflict strategies.
const (
	// AutoPreserve applies what the edit changed to the server's record, down to
	// the keys of objects and the items of lists.
	AutoPreserve Strategy = "auto_preserve"
	// ServerWins replaces the edit with the server's record.
	ServerWins Strategy = "server_wins"
	// ClientWins forces the edit.
	ClientWins Strategy = "client_wins"
	// LastWriteWins takes the later of the two, and the server's on a tie.
	LastWriteWins Strategy = "last_write_wins"
	// Merge asks Write.Merge, or else lays the edit's values over the server's record.
	Merge Strategy = "merge"
	// Manual asks Write.Resolve, or else waits for a person.
	Manual Strategy = "manual"
)

// Conflict is a local edit and the record that the source has in place of the
// edit's base. The records are JSON objects in the source's own shape.
type Conflict struct {
	Entity, ID string
	Kind       OperationKind
	// Base is the record before the edit, and Local the record after it. Local is
	// nil in a delete.
	Base, Local json.RawMessage
	Server      json.RawMessage
	// ServerDeleted says that Server is a tombstone.
	ServerDeleted bool
	// EditedAt is on the database's clock. ServerTime is zero if it is unknown.
	EditedAt, ServerTime time.Time
}

// Resolution is the decision on a Conflict. Its zero value defers.
type Resolution struct {
	Choice Choice
	// Record is the whole record to send, for AcceptMerged.
	Record json.RawMessage
}

// Choice is one of the ways to end a Conflict.
type Choice string

// The choices of a Resolution.
const (
	// AcceptServer replaces the edit with the server's record.
	AcceptServer Choice = "server"
	// AcceptClient forces the edit.
	AcceptClient Choice = "client"
	// AcceptMerged sends Resolution.Record, with the server's record as its base.
	AcceptMerged Choice = "merged"
	// Defer leaves the edit in the outbox.
	Defer Choice = "defer"
	// Discard drops the edit, and the row returns to what the source has.
	Discard Choice = "discard"
)

// Validate returns a *DefinitionError at the given path if s is no strategy.
func (s Strategy) Validate(path ...string) error {
	if slices.Contains([]Strategy{"", AutoPreserve, ServerWins, ClientWins, LastWriteWins, Merge, Manual}, s) {
		return nil
	}
	return place(path).errorf("unknown strategy %q; use auto_preserve, server_wins, client_wins, last_write_wins, merge or manual", s)
}

func (w *Write) validate(at place, local bool) error {
	switch {
	case w == nil:
		return nil
	case local:
		return at.errorf("a local source has no API to write to; remove write")
	case w.Create == nil && w.Update == nil && w.Delete == nil:
		return at.errorf("add at least one of create, update and delete")
	case w.Batch != nil && w.BatchSize < 1:
		return at.in("batch_size").errorf("must be at least 1")
	case w.ConfirmOver != nil && *w.ConfirmOver < 0:
		return at.in("confirm_over").errorf("must not be negative; leave it out to hold nothing")
	case w.Merge != nil && w.Conflict != Merge:
		return at.in("conflict").errorf("a Merge function is called only under the strategy merge; set it")
	case w.Resolve != nil && w.Conflict != Manual:
		return at.in("conflict").errorf("a Resolve function is called only under the strategy manual; set it")
	}
	return w.Conflict.Validate(at.in("conflict")...)
}
