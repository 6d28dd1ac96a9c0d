package check

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"sigs.k8s.io/yaml"
)

const workflows = "../../.github/workflows"

// actionlint runs as a program, since it and Compose need versions of one YAML
// library that cannot be built together. The linters that it would use if they
// were installed are off, so that every machine gives the same result.
func TestTheWorkflowsPassActionlint(t *testing.T) {
	files, err := filepath.Glob(workflows + "/*")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	run(t, append([]string{"go", "run", "github.com/rhysd/actionlint/cmd/actionlint@v1.7.12", "-shellcheck=", "-pyflakes="}, files...)...)
}

func TestTheWorkflowsUseOnlyWhatTheRepositoryHas(t *testing.T) {
	makefile, module, dockerfile := read(t, "../../Makefile"), read(t, "../../go.mod"), read(t, "../Dockerfile")
	seen := map[string]bool{}
	each := func(kind, pattern, text string, check func(found string)) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			seen[kind] = true
			check(match[1])
		}
	}
	files, err := filepath.Glob(workflows + "/*")
	require.NoError(t, err)
	for _, file := range files {
		text := read(t, file)
		each("target", `run: make (\S+)`, text, func(target string) { require.Contains(t, makefile, "\n"+target+":") })
		each("arguments", `run: make \S+ (.*)`, text, func(arguments string) {
			each("variable", `([A-Z]+)=`, arguments, func(name string) { require.Contains(t, makefile, "\n"+name+" ?=") })
		})
		each("Go", `(?:golang:|go-version: ")([\d.]+)`, text, func(version string) { require.Contains(t, module, "\ngo "+version+".") })
		each("file", `file: (\S+)`, text, func(path string) { require.FileExists(t, "../../"+path) })
		each("build argument", `build-args: (\w+)=`, text, func(name string) { require.Regexp(t, `\nARG .*\b`+name+`\b`, dockerfile) })
		each("script", `run: (\.\S+)`, text, func(path string) {
			info, err := os.Stat("../../" + path)
			require.NoError(t, err)
			require.NotZero(t, info.Mode()&0o100, "%s is not executable", path)
		})
	}
	require.Len(t, seen, 7, "a pattern finds nothing")
}

func TestEveryKnownBuildOfPostgresIsInTheMatrix(t *testing.T) {
	var known []string
	for _, match := range regexp.MustCompile(`(?m)^\t(\d+): "`).FindAllStringSubmatch(read(t, "../../internal/testing/testenv/postgres.go"), -1) {
		known = append(known, match[1])
	}
	require.NotEmpty(t, known)
	require.Contains(t, read(t, workflows+"/test.yml"), "postgres: ["+strings.Join(known, ", ")+"]")
}

func TestNothingIsReleasedBeforeTheTestsPass(t *testing.T) {
	var workflow struct {
		Jobs map[string]struct{ Needs, Uses string }
	}
	require.NoError(t, yaml.Unmarshal([]byte(read(t, workflows+"/release.yml")), &workflow))
	jobs := workflow.Jobs
	require.Greater(t, len(jobs), 1)
	for name, first := range jobs {
		for first.Needs != "" {
			first = jobs[first.Needs]
		}
		require.Equal(t, "./.github/workflows/test.yml", first.Uses, name)
	}
}
