package releases

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheCommandsAndFlagsOfAReleaseAreStillThere(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release, today version) {
		was, is := facts{}, facts{}
		was.addCommand(t, release)
		is.addCommand(t, today)
		require.Contains(t, was, "freshet outbox resolve --accept takes a value", "the help was misread")
		assertKept(t, was, is)
	})
}

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) `)
	flagLine    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[a-z0-9-]+)( \S+)?  .*?(?:\(default "(.*)"\))?$`)
)

// addCommand reads the help of a command, and of all below it.
func (f facts) addCommand(t *testing.T, v version, words ...string) {
	name := strings.Join(append([]string{"freshet"}, words...), " ")
	f.add("%s", name)
	anywhere := site{env: []string{}}
	_, help, _ := strings.Cut(anywhere.run(t, v, append(slices.Clone(words), "--help")...), "Usage:")
	for _, section := range strings.Split(help, "\n\n")[1:] {
		switch heading, body, _ := strings.Cut(section, "\n"); heading {
		case "Flags:", "Global Flags:":
			f.addFlags(name, body)
		case "Aliases:":
			for _, alias := range strings.Split(body, ",") {
				f.add("%s is also called %s", name, strings.TrimSpace(alias))
			}
		default:
			for _, sub := range commandLine.FindAllStringSubmatch(body, -1) {
				if heading != "Examples:" && sub[1] != "freshet" {
					f.addCommand(t, v, append(slices.Clone(words), sub[1])...)
				}
			}
		}
	}
}

func (f facts) addFlags(command, help string) {
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		short, flag, value, preset := match[1], command+" "+match[2], match[3], match[4]
		if value == "" {
			f.add("%s takes no value", flag)
		} else {
			f.add("%s takes a value", flag)
		}
		if short != "" {
			f.add("%s is also %s", flag, short)
		}
		if preset != "" {
			f.add("%s is %s by default", flag, preset)
		}
	}
}
