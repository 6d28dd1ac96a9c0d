package column

// Null is the canonical JSON of NULL. It must not be changed.
var Null = []byte("null")

// IsNull reports whether canonical JSON is that of NULL.
func IsNull(value []byte) bool { return string(value) == "null" }
