package freshet

import (
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/tally"
)

// Counts are the sums of a run, as "freshet sync --json" prints them: Requests,
// Inserted, Updated, Unchanged, Deleted, Pushed, SkippedFresh, RequestsSaved,
// Failed, SetAside, Rescued, Repaired and Done.
type Counts = tally.Counts

// The events of a run. Each has the fields Run, its id, and Source.
type (
	// RunStarted says that a run has begun its first step.
	RunStarted = events.RunStarted
	// RunProgress has the Counts so far, whenever one of the run's tasks ends.
	RunProgress = events.RunProgress
	// RunEnded has the run's Kind, Counts, Errors and Duration. Its Status is
	// "complete", "incomplete" or "cancelled".
	RunEnded = events.RunEnded
)

// The events of local edits. Each has the fields ID, the operation's, Source,
// Entity, RecordID and Kind.
type (
	// OperationPushed says that the source has an edit. If the source gave the
	// record another id, ReplacedBy holds it.
	OperationPushed = events.OperationPushed
	// OperationIgnored stands in for OperationPushed when the source answered
	// with success and did not take the edit's Columns or, with none, a delete.
	OperationIgnored = events.OperationIgnored
	// OperationFailed has the Error of one attempt. If Rejected is set, the
	// operation waits for a person; otherwise it is tried again.
	OperationFailed = events.OperationFailed
	// ConflictDetected says that the source's record is not the edit's base.
	ConflictDetected = events.ConflictDetected
	// ConflictResolved has the Choice of the strategy or person that ended a conflict.
	ConflictResolved = events.ConflictResolved
	// ConflictUnresolved has the Reason why a conflict is left to a person or,
	// if Dropped is set, given up.
	ConflictUnresolved = events.ConflictUnresolved
)

// Event is one of the types that can be subscribed to.
type Event interface {
	RunStarted | RunProgress | RunEnded |
		OperationPushed | OperationIgnored | OperationFailed | ConflictDetected | ConflictResolved | ConflictUnresolved
}

// Subscribe has fn called with every event of its type until cancel is called.
//
// A process gets the events of what it does itself, so in a fleet each event
// reaches one process. fn runs on the goroutine that does the work, possibly on
// several at once, and has to return quickly.
func Subscribe[E Event](m *Mirror, fn func(E)) (cancel func()) {
	return m.engine.Events.Subscribe(func(event any) {
		if e, ok := event.(E); ok {
			fn(e)
		}
	})
}
