package disk

import (
	"bytes"
	"fmt"

	"github.com/zeebo/xxh3"
)

// A sealed JSON object begins with a field that has the checksum of the rest. A release
// that knows no checksums reads it as an object with one field too many.
const (
	sealStart  = `{"Checksum":"`
	sealFormat = sealStart + `%016x",`
	sealSize   = len(sealStart) + 16 + len(`",`)
)

// WriteSealed is WriteFile for a JSON object that has at least one field. It adds a checksum.
func WriteSealed(fs FS, path string, object []byte) error {
	fields := object[1:]
	return WriteFile(fs, path, append(fmt.Appendf(nil, sealFormat, xxh3.Hash(fields)), fields...))
}

// ReadSealed returns the object in a file, and checks its checksum. A file from an older
// release has none.
func ReadSealed(fs FS, path string) ([]byte, error) {
	data, err := ReadFile(fs, path)
	if err != nil || !bytes.HasPrefix(data, []byte(sealStart)) {
		return data, err
	}
	fields := data[min(sealSize, len(data)):]
	if !bytes.HasPrefix(data, fmt.Appendf(nil, sealFormat, xxh3.Hash(fields))) {
		return nil, fmt.Errorf("%s is damaged: its checksum is wrong", path)
	}
	return data, nil
}
