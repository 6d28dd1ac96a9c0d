package events

import "github.com/freshet-sync/freshet/loaders"

// Operation names one local edit in the outbox.
type Operation struct {
	// ID is the operation's, and RecordID that of its record.
	ID, Source, Entity, RecordID string
	Kind                         loaders.OperationKind
}

// OperationPushed is published when the source has an edit. If it gave the
// record another id, ReplacedBy holds it.
type OperationPushed struct {
	Operation
	ReplacedBy string
}

// OperationIgnored is published in place of OperationPushed when the source has
// answered with success and not taken these Columns or, with none, a delete.
type OperationIgnored struct {
	Operation
	Columns    []string
	ReplacedBy string
}

// OperationFailed is published for each attempt that fails. A rejected
// operation waits for a person; any other is tried again.
type OperationFailed struct {
	Operation
	Error    string
	Rejected bool
}

// ConflictDetected is published when the source's record is not an edit's base.
type ConflictDetected struct {
	Operation
}

// ConflictResolved is published when a strategy or a person has ended a conflict.
type ConflictResolved struct {
	Operation
	Choice loaders.Choice
}

// ConflictUnresolved is published when a conflict is left to a person or, with
// drop_unresolved, given up.
type ConflictUnresolved struct {
	Operation
	Reason  string
	Dropped bool
}
