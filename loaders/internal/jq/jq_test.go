package jq_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders/internal/jq"
)

func TestAProgramSeesOnlyItsInputAndVariables(t *testing.T) {
	t.Setenv("JQ_SECRET", "x")
	input, err := jq.Decode([]byte(`{"id":9007199254740993,"errors":[{"code":1},{"code":2}]}`))
	require.NoError(t, err)
	for text, want := range map[string]bool{
		`.id == 9007199254740993`: true, `.id == 9007199254740992`: false, `.errors[].code == $n`: true,
		`.errors.code`: false, `.missing`: false, `empty`: false, `env.JQ_SECRET`: false, `$ENV.JQ_SECRET`: false,
	} {
		program, err := jq.Compile(text, "$n")
		require.NoError(t, err)
		holds, err := program.Holds(t.Context(), input, 2)
		require.NoError(t, err)
		require.Equal(t, want, holds, text)
	}
	for _, text := range []string{`input`, `import "a" as a; .`, `include "a"; .`, `.a ==`, `$other`} {
		_, err := jq.Compile(text)
		require.Error(t, err, text)
	}
}

func TestAProgramThatNeverEndsIsStopped(t *testing.T) {
	t.Parallel()
	program, err := jq.Compile(`try until(false; .) catch true`)
	require.NoError(t, err)
	_, err = program.Holds(t.Context(), nil)
	require.ErrorIs(t, err, jq.ErrTooSlow)
}
