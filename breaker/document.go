package breaker

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path/filepath"
	"strings"
)

// documentVersion is the format of every file in the state folder.
const documentVersion = 1

// envelope wraps a document, so that damage which is still valid JSON is noticed.
type envelope struct {
	Version int             `json:"version"`
	CRC32   uint32          `json:"crc32"` // IEEE, over Data without white space
	Data    json.RawMessage `json:"data"`
}

func (b *Breaker) file(name string) string { return filepath.Join(b.dir, name+".json") }

// Save durably replaces the document called name.
func Save[T any](b *Breaker, name string, document T) error {
	data, err := json.Marshal(document)
	if err == nil {
		data, err = json.MarshalIndent(envelope{documentVersion, crc32.ChecksumIEEE(data), data}, "", " ")
	}
	if err == nil {
		err = b.disk.Replace(b.file(name), append(data, '\n'))
	}
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", b.file(name), err)
	}
	return nil
}

// Load reads the document called name. It fails with fs.ErrNotExist if there is
// none, and returns the zero T with every error.
func Load[T any](b *Breaker, name string) (T, error) {
	var zero, document T
	path := b.file(name)
	data, err := b.disk.Read(path)
	if err != nil {
		return zero, err
	}
	var outer envelope
	if err := json.Unmarshal(data, &outer); err != nil {
		return zero, fmt.Errorf("%s is damaged: %w", path, err)
	}
	if outer.Version > documentVersion {
		return zero, fmt.Errorf("%s has format %d, from a newer failover-monitor; run that version", path, outer.Version)
	}
	var compact bytes.Buffer
	if outer.Version < 1 || json.Compact(&compact, outer.Data) != nil || crc32.ChecksumIEEE(compact.Bytes()) != outer.CRC32 {
		return zero, fmt.Errorf("%s is damaged: its checksum does not match", path)
	}
	if err := json.Unmarshal(outer.Data, &document); err != nil {
		return zero, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return document, nil
}

// Names lists the documents whose names begin with prefix, sorted.
func (b *Breaker) Names(prefix string) ([]string, error) {
	files, err := b.disk.List(b.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var names []string
	for _, file := range files {
		if name, ok := strings.CutSuffix(file, ".json"); ok && strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	return names, err
}

// Delete removes the document called name.
func (b *Breaker) Delete(name string) error { return b.disk.Remove(b.file(name)) }
