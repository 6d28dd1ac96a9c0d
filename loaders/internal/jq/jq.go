// Package jq runs the jq programs of a source's definition. A program sees its
// input and its variables, but no environment, file or module, and is stopped
// after a time.
package jq

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"iter"
	"time"

	"github.com/itchyny/gojq"
)

// Limit is the longest that a program runs on one input.
const Limit = 5 * time.Second

// ErrTooSlow ends a run that has reached Limit.
var ErrTooSlow = errors.New("the jq program did not end within " + Limit.String())

// Program is safe for concurrent use.
type Program struct{ code *gojq.Code }

// Compile takes a program and the names of its variables, each with its $.
func Compile(text string, variables ...string) (*Program, error) {
	query, err := gojq.Parse(text)
	if err != nil {
		return nil, err
	}
	// Without loaders for them, gojq has an empty environment and refuses input and import.
	code, err := gojq.Compile(query, gojq.WithVariables(variables))
	if err != nil {
		return nil, err
	}
	return &Program{code}, nil
}

// Decode turns JSON into an input, and keeps every digit of its numbers.
func Decode(raw []byte) (input any, err error) {
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.UseNumber()
	err = decoder.Decode(&input)
	return input, err
}

// Run yields the program's outputs, given the variables' values in their order.
// An error is the last. It may quote the input.
func (p *Program) Run(ctx context.Context, input any, variables ...any) iter.Seq2[any, error] {
	return func(yield func(any, error) bool) {
		ctx, cancel := context.WithTimeoutCause(ctx, Limit, ErrTooSlow)
		defer cancel()
		for outputs := p.code.RunWithContext(ctx, input, variables...); ; {
			output, ok := outputs.Next()
			if err, failed := output.(error); failed {
				if ctx.Err() != nil {
					err = context.Cause(ctx)
				}
				yield(nil, err)
				return
			}
			if !ok || !yield(output, nil) {
				return
			}
		}
	}
}

// Holds reports whether the program gives a value other than false and null.
// One that does not fit its input, as .ok does not fit an array, does not hold.
func (p *Program) Holds(ctx context.Context, input any, variables ...any) (bool, error) {
	for output, err := range p.Run(ctx, input, variables...) {
		switch {
		case errors.Is(err, ErrTooSlow), err != nil && ctx.Err() != nil:
			return false, err
		case output != nil && output != false:
			return true, nil
		}
	}
	return false, nil
}
