package terminal

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"failover-monitor/internal/scrub"
	"failover-monitor/internal/tomlfile"
)

const logVariable = "FAILOVER_LOG_FORMAT"

// LogFormat is how a daemon writes its log. The zero value is text.
type LogFormat string

const jsonLog LogFormat = "json"

// AddFlag gives the daemon's command the flag that sets f.
func (f *LogFormat) AddFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar((*string)(f), "log-format", "", "the log's `format`: text or json (default $"+logVariable+", or text)")
	_ = cmd.RegisterFlagCompletionFunc("log-format", cobra.FixedCompletions([]string{"text", "json"}, cobra.ShellCompDirectiveNoFileComp))
}

// Settle takes the format from the environment or the env file, unless the flag has given it. A slip in
// the variable is only logged, since a daemon that does not start for it would protect nothing.
func (f *LogFormat) Settle(out io.Writer, source tomlfile.Source) error {
	flagged := *f != ""
	if *f = cmp.Or(*f, LogFormat(source.Variable(logVariable)), "text"); *f == "text" || *f == jsonLog {
		return nil
	}
	if flagged {
		return fmt.Errorf("--log-format cannot be %q; use text or json", *f)
	}
	f.Logger(out, slog.LevelWarn, source.Scrubber).Warn(logVariable+" must be text or json; using text", "value", string(*f))
	return nil
}

// Logger writes lines of the given level and above, with no secret in them.
func (f LogFormat) Logger(out io.Writer, level slog.Level, scrubber *scrub.Scrubber) *slog.Logger {
	timeless := os.Getenv("JOURNAL_STREAM") != "" && f != jsonLog
	options := &slog.HandlerOptions{Level: level, ReplaceAttr: func(groups []string, attr slog.Attr) slog.Attr {
		if timeless && len(groups) == 0 && attr.Key == slog.TimeKey {
			return slog.Attr{}
		}
		// Left to the handler, a list or a struct would pass the scrubber, and a duration would be JSON's bare nanoseconds.
		if kind := attr.Value.Kind(); kind == slog.KindAny || kind == slog.KindDuration {
			attr.Value = slog.StringValue(attr.Value.String())
		}
		return scrubber.Attr(groups, attr)
	}}
	if f == jsonLog {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

// Complain prints a warning or an error from before or after the daemon's loop. In a JSON log it is one more line of that.
func (f LogFormat) Complain(out io.Writer, source tomlfile.Source, level slog.Level, text string) {
	switch {
	case f == jsonLog:
		f.Logger(out, level, source.Scrubber).Log(context.Background(), level, text)
	case level == slog.LevelWarn:
		fmt.Fprintf(out, "failover-%s: warning: %s\n", source.Program, text)
	default:
		fmt.Fprintf(out, "failover-%s: %s\n", source.Program, text)
	}
}
