// Package duration reads the lengths of time that people type, in flags, requests and configuration.
package duration

import (
	"fmt"
	"math"
	"regexp"
	"time"
)

var days = regexp.MustCompile(`^([+-]?)([0-9.]+)d([0-9.].*[^0-9.])?$`)

// Parse is time.ParseDuration with days, which come first and have 24 hours each.
func Parse(text string) (time.Duration, error) {
	length, ok := parse(text)
	if !ok {
		return 0, fmt.Errorf(`%q is not a duration; write it like "500ms", "20s", "5m", "1h30m" or "1d12h"`, text)
	}
	return length, nil
}

func parse(text string) (time.Duration, bool) {
	parts := days.FindStringSubmatch(text)
	if parts == nil {
		length, err := time.ParseDuration(text)
		return length, err == nil
	}
	asHours, err := time.ParseDuration(parts[2] + "h")
	rest, restErr := time.ParseDuration("0s" + parts[3])
	if err != nil || restErr != nil || asHours > (math.MaxInt64-rest)/24 {
		return 0, false
	}
	if parts[1] == "-" {
		return -24*asHours - rest, true
	}
	return 24*asHours + rest, true
}

// Flag is a duration on the command line.
type Flag time.Duration

// Set implements pflag.Value.
func (f *Flag) Set(text string) error {
	length, err := Parse(text)
	*f = Flag(length)
	return err
}

// String gives zero as the one that help does not show as a default.
func (f *Flag) String() string {
	if *f == 0 {
		return "0"
	}
	return time.Duration(*f).String()
}

// Type implements pflag.Value.
func (*Flag) Type() string { return "duration" }
