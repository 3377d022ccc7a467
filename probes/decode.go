package probes

import (
	"bufio"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/net/html/charset"
)

// These bound the memory that an answer can ask for. The window is the most that HTTP allows zstd.
const (
	maxCodings = 5
	maxWindow  = 8 << 20
)

// decode returns up to maxBody of the body with its compression undone. Start is what has been read of it.
func (r response) decode(start []byte) ([]byte, error) {
	if len(r.codings) == 0 || len(start) == 0 {
		return start, nil
	}
	if len(r.codings) > maxCodings {
		return nil, errors.New("it has too many codings")
	}
	reader := io.MultiReader(bytes.NewReader(start), r.body)
	for _, coding := range slices.Backward(r.codings) {
		decoded, err := decoder(coding, reader)
		if err != nil {
			return nil, err
		}
		defer decoded.Close()
		reader = decoded
	}
	return io.ReadAll(io.LimitReader(reader, maxBody))
}

func decoder(coding string, packed io.Reader) (io.ReadCloser, error) {
	switch coding {
	case "identity", "none":
		return io.NopCloser(packed), nil
	case "gzip", "x-gzip":
		return gzip.NewReader(packed)
	case "deflate":
		// Some servers leave out the zlib header that it should have.
		buffered := bufio.NewReader(packed)
		if head, err := buffered.Peek(2); err == nil && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0 {
			return zlib.NewReader(buffered)
		}
		return flate.NewReader(buffered), nil
	case "br":
		return io.NopCloser(brotli.NewReader(packed)), nil
	case "zstd":
		reader, err := zstd.NewReader(packed, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		return reader.IOReadCloser(), nil
	}
	return nil, fmt.Errorf("its coding is %.40q", coding)
}

// matches tries the body as UTF-8, which it often is whatever its label, and then in the charset that a browser would take.
func matches(pattern *regexp.Regexp, body []byte, contentType string) bool {
	mark := []byte("\ufeff")
	if pattern.Match(bytes.TrimPrefix(body, mark)) {
		return true
	}
	encoding, _, _ := charset.DetermineEncoding(body, contentType)
	text, err := encoding.NewDecoder().Bytes(body)
	return err == nil && pattern.Match(bytes.TrimPrefix(text, mark))
}
