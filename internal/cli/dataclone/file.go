package dataclone

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
)

// FileName is the name of the tool's configuration file.
const FileName = ".meadow.config.json"

// Files returns those of the tool's configuration files that exist, in rising
// order of precedence.
func Files() []string {
	files := []string{FileName, filepath.Join(".config", FileName)}
	if home, err := os.UserHomeDir(); err == nil {
		files = slices.Insert(files, 0, filepath.Join(home, FileName))
	}
	return slices.DeleteFunc(files, func(file string) bool {
		_, err := os.Lstat(file)
		return err != nil && !errors.Is(err, fs.ErrPermission)
	})
}

// option is one key of the configuration, or a flag. It remembers whether it
// was looked at, so that no key can go unmentioned. A nil option is one not given.
type option struct {
	origin   string
	path     []string
	value    gjson.Result
	children []*option
	used     bool
	errs     *[]error
}

// readFiles merges files as the tool does: a later file replaces whole top-level keys.
func readFiles(files []string) (*option, error) {
	root := &option{errs: new([]error)}
	for _, file := range files {
		text, err := config.ReadJSON(file)
		if err != nil {
			return nil, err
		}
		root.origin, root.value = file, gjson.Parse(text)
		if !root.value.IsObject() {
			return nil, &config.Error{Origin: file, Problem: `must hold a JSON object, such as {"Source": {"ServerURL": "..."}}`}
		}
		root.adopt()
	}
	return root, nil
}

func (o *option) adopt() {
	for key, value := range o.value.ForEach {
		child := &option{origin: o.origin, path: append(slices.Clone(o.path), key.Str), value: value, errs: o.errs}
		if value.IsObject() {
			child.adopt()
		}
		o.children = append(slices.DeleteFunc(o.children, func(c *option) bool { return c.key() == key.Str }), child)
	}
}

func (o *option) key() string { return o.path[len(o.path)-1] }

// get returns the first child with one of the keys, in any case.
func (o *option) get(keys ...string) *option {
	for _, key := range keys {
		for _, child := range o.entries() {
			if strings.EqualFold(child.key(), key) && child.value.Type != gjson.Null {
				child.used = true
				return child
			}
		}
	}
	return nil
}

func (o *option) entries() []*option {
	if o == nil {
		return nil
	}
	if o.given() && !o.value.IsObject() {
		o.fail("must be an object, in {...}")
	}
	return o.children
}

// given is false for the values with which the tool's files say "none".
func (o *option) given() bool {
	if o == nil {
		return false
	}
	switch o.value.Type {
	case gjson.Null, gjson.False:
		return false
	case gjson.String:
		return o.value.Str != ""
	case gjson.JSON:
		return o.value.IsArray() && len(o.value.Array()) > 0 || slices.ContainsFunc(o.children, (*option).given)
	default:
		return true
	}
}

func (o *option) text() string {
	switch {
	case !o.given():
		return ""
	case o.value.Type == gjson.Number:
		return o.value.Raw
	case o.value.Type != gjson.String:
		o.fail("must be text, in quotes")
	}
	return o.value.Str
}

func (o *option) number(most int) int {
	if !o.given() {
		return 0
	}
	n, err := strconv.Atoi(strings.TrimSpace(o.value.String()))
	if err != nil || n < 0 || n > most {
		o.fail("must be a whole number from 0 to %d", most)
	}
	return n
}

func (o *option) texts() (texts []string) {
	if !o.given() {
		return nil
	}
	for _, item := range o.value.Array() {
		if item.Type != gjson.String {
			o.fail(`must be a list of names, such as ["Book", "Author"]`)
		}
		if !slices.Contains(texts, item.Str) {
			texts = append(texts, item.Str)
		}
	}
	return texts
}

func (o *option) say(format string, args ...any) *config.Error {
	return &config.Error{Origin: o.origin, Path: o.path, Problem: fmt.Sprintf(format, args...)}
}

func (o *option) fail(format string, args ...any) {
	*o.errs = append(*o.errs, o.say(format, args...))
}

// unused returns the outermost keys that are set and were not looked at.
func (o *option) unused() (found []*option) {
	for _, child := range o.children {
		if child.used {
			found = append(found, child.unused()...)
		} else if child.given() {
			found = append(found, child)
		}
	}
	return found
}
