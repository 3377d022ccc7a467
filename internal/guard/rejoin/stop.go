package rejoin

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"syscall"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
)

func (r *run) running() bool {
	view, _ := r.server.Look()
	return view.Running
}

// stop stops the server with no checkpoint, which would recycle the WAL since the fork.
func (r *run) stop(ctx context.Context) error {
	view, _ := r.server.Look()
	if !view.Running {
		return nil
	}
	r.Progress("stopping the server")
	if view.PID != 0 {
		if err := breaker.Save(r.documents(), habitsDocument, view.Habits()); err != nil {
			return err
		}
	}
	if view.PID != 0 && view.Primary && view.Ready {
		// Commits that were acknowledged early reach the disk within three rounds of the WAL writer, once no more are made.
		delay, _ := r.tools.setting("wal_writer_delay")
		milliseconds, _ := strconv.Atoi(delay)
		_ = syscall.Kill(view.PID, syscall.SIGSTOP)
		for pid, title := range r.server.Titles() {
			if pid != view.PID && !strings.HasSuffix(title, " walwriter") {
				_ = syscall.Kill(pid, syscall.SIGTERM)
			}
		}
		time.Sleep(3 * time.Duration(max(milliseconds, 200)) * time.Millisecond)
	}
	defer r.step()
	return end(context.WithoutCancel(ctx), r.server)
}

// end is an immediate shutdown, which unlike the others recycles no WAL.
func end(ctx context.Context, server *postmaster.Server) error {
	const patience = 5 * time.Second
	began, told := time.Now(), false
	return await(ctx, func() (bool, error) {
		view, _ := server.Look()
		switch {
		case !view.Running:
			return true, nil
		case time.Since(began) > 12*patience:
			return false, errors.New("the server's processes do not end, even when killed; see whether its disk answers")
		case view.PID == 0 || time.Since(began) > patience:
			return false, server.Signal(syscall.SIGKILL)
		case !told:
			told = true
			return false, server.Quit(view)
		}
		return false, nil
	})
}
