package releases

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheConfigurationKeysOfAReleaseAreStillThere(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release, today version) {
		keys := func(v version) facts {
			anywhere := site{env: []string{}}
			s := schema{root: decode[record](t, anywhere.run(t, v, "schema")), found: facts{}}
			s.walk("freshet.yaml", s.root, nil)
			return s.found
		}
		was := keys(release)
		require.Contains(t, was, "freshet.yaml.sources.*(type=rest).entities.*.list.pagination.type may be keyset", "the schema was misread")
		assertKept(t, was, keys(today))
	})
}

// schema turns JSON Schemas into facts by the paths of their values, so that it
// does not matter how definitions are named or shared.
type schema struct {
	root  record
	found facts
}

// walk notes what a schema allows at a path. within holds the references that led to it.
func (s schema) walk(path string, value any, within []string) {
	node, ok := value.(record)
	if !ok {
		return
	}
	if ref, ok := node["$ref"].(string); ok && !slices.Contains(within, ref) {
		s.walk(path, s.resolve(node), append(slices.Clone(within), ref))
	}
	for _, kind := range items(node["type"]) {
		s.found.add("%s may be of the type %v", path, kind)
	}
	for _, word := range slices.Concat(items(node["enum"]), items(node["const"])) {
		s.found.add("%s may be %v", path, word)
	}
	for key, property := range object(node["properties"]) {
		s.found.add("%s.%s", path, key)
		if !slices.Contains(items(node["required"]), any(key)) {
			s.found.add("%s.%s may be left out", path, key)
		}
		s.walk(path+"."+key, property, within)
	}
	s.walk(path+".*", node["additionalProperties"], within)
	s.walk(path+"[]", node["items"], within)
	for _, branch := range slices.Concat(items(node["anyOf"]), items(node["oneOf"]), items(node["allOf"]), items(node["else"])) {
		s.walk(path, branch, within)
	}
	// The keys of a source depend on its type.
	for key, condition := range object(object(node["if"])["properties"]) {
		s.walk(fmt.Sprintf("%s(%s=%v)", path, key, object(condition)["const"]), node["then"], within)
	}
}

// resolve returns what a node refers to, or else the node.
func (s schema) resolve(value any) record {
	ref, ok := object(value)["$ref"].(string)
	if !ok {
		return object(value)
	}
	target := s.root
	for _, key := range strings.Split(ref, "/")[1:] {
		target = object(target[key])
	}
	return target
}

// addOpenAPI notes the parameters, bodies and answers of every operation.
func (s schema) addOpenAPI() {
	content := func(path string, holder any) {
		for mediaType, media := range object(s.resolve(holder)["content"]) {
			s.found.add("%s %s", path, mediaType)
			s.walk(path+" "+mediaType+" ", object(media)["schema"], nil)
		}
	}
	for path, methods := range object(s.root["paths"]) {
		for method, value := range object(methods) {
			name, operation := "openapi.yaml: "+strings.ToUpper(method)+" "+path, object(value)
			for _, p := range items(operation["parameters"]) {
				parameter := s.resolve(p)
				s.walk(fmt.Sprintf("%s, %s %s", name, parameter["in"], parameter["name"]), parameter["schema"], nil)
			}
			content(name+" takes", operation["requestBody"])
			for status, response := range object(operation["responses"]) {
				content(name+" answers "+status, response)
			}
		}
	}
}

func object(value any) record {
	node, _ := value.(record)
	return node
}

// items takes one value for a list of one.
func items(value any) []any {
	if list, ok := value.([]any); ok || value == nil {
		return list
	}
	return []any{value}
}
