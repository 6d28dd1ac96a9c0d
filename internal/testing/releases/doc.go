// Package releases tests the two promises that every release makes:
//
//   - A program written against it keeps working in every later release.
//   - What users stored with it opens whole in every later release.
//
// Each release is built from its commit. It and today's tree are used only as
// their users use them, so these tests do not change when the internals do.
package releases
