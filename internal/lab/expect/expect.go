// Package expect has the few assertions that the tests share. Each stops the test when it fails.
package expect

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

// OK fails on an error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails unless got and want are deeply equal.
func Equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %+v\nwant %+v", got, want)
	}
}

// Has fails unless value, printed, holds every part.
func Has[T any](t testing.TB, value T, parts ...string) {
	t.Helper()
	text := fmt.Sprintf("%+v", value)
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("no %q in:\n%s", part, text)
		}
	}
}

// Lacks fails if value, printed, holds any part.
func Lacks[T any](t testing.TB, value T, parts ...string) {
	t.Helper()
	text := fmt.Sprintf("%+v", value)
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Fatalf("unwanted %q in:\n%s", part, text)
		}
	}
}
