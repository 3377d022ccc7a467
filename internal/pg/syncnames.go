package pg

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	countedNames = regexp.MustCompile(`(?is)^\s*(?:(?:first|any)\s+)?(\d+)\s*\((.*)\)\s*$`)
	standbyName  = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,]+`)
)

// satisfied reports whether replicas with these application names meet a value of synchronous_standby_names.
func satisfied(setting string, replicas []string) bool {
	needed := 1
	if match := countedNames.FindStringSubmatch(setting); match != nil {
		needed, _ = strconv.Atoi(match[1])
		setting = match[2]
	}
	names := standbyName.FindAllString(setting, -1)
	for _, replica := range replicas {
		if slices.ContainsFunc(names, func(name string) bool {
			if name[0] == '"' {
				name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
			}
			return name == "*" || strings.EqualFold(name, replica)
		}) {
			needed--
		}
	}
	return len(names) == 0 || needed <= 0
}
