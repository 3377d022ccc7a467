package probes

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var statusLine = regexp.MustCompile(`^HTTP/\d(?:\.\d)? +([1-9]\d\d)\s`)

// response is what a probe needs of one. net/http refuses answers that curl takes, such as one that
// says "chunked" twice, to guard connections that are used again. Ours are not, and a refusal would count as down.
type response struct {
	status      int
	contentType string
	// codings is in the order in which they were applied.
	codings []string
	body    *body
}

func readResponse(reader *bufio.Reader) (r response, err error) {
	line, err := reader.ReadString('\n')
	if err != nil {
		return r, err
	}
	status := statusLine.FindStringSubmatch(line)
	if status == nil {
		return r, fmt.Errorf("the answer is not HTTP: %.40q", line)
	}
	r.status, _ = strconv.Atoi(status[1])
	r.body = &body{reader: reader, left: -1}
	var transfer []string
	for {
		if line, err = reader.ReadString('\n'); err != nil {
			return r, err
		}
		if strings.TrimRight(line, "\r\n") == "" {
			break
		}
		name, value, _ := strings.Cut(strings.ToLower(line), ":")
		switch value = strings.TrimSpace(value); name {
		case "content-type":
			r.contentType = value
		case "content-encoding":
			r.codings = append(r.codings, words(value)...)
		case "transfer-encoding":
			transfer = append(transfer, words(value)...)
		case "content-length":
			first, _, _ := strings.Cut(value, ",")
			if r.body.left, err = strconv.ParseInt(first, 10, 64); err != nil || r.body.left < 0 {
				return r, errors.New("the answer's Content-Length is not a length")
			}
		}
	}
	switch {
	case r.status == http.StatusNoContent, r.status == http.StatusNotModified:
		r.body.left = 0
	case slices.Contains(transfer, "chunked"):
		r.body = &body{reader: httputil.NewChunkedReader(reader), left: -1}
	}
	r.codings = append(r.codings, slices.DeleteFunc(transfer, func(coding string) bool { return coding == "chunked" })...)
	return r, nil
}

func words(list string) []string { return strings.Fields(strings.ReplaceAll(list, ",", " ")) }

// body reads a response's body, and remembers whether the connection failed, which a decoder's error does not tell.
type body struct {
	reader io.Reader
	// left is negative if the length is not known.
	left int64
	err  error
}

func (b *body) Read(p []byte) (int, error) {
	if b.left == 0 {
		return 0, io.EOF
	}
	if b.left > 0 {
		p = p[:min(int64(len(p)), b.left)]
	}
	n, err := b.reader.Read(p)
	if b.left -= int64(n); err == io.EOF && b.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	if err != nil && err != io.EOF {
		b.err = err
	}
	return n, err
}
