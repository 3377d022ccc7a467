package probes

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
)

// localErrnos come from this machine's kernel and say nothing about the far end.
var localErrnos = []syscall.Errno{
	syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRNOTAVAIL,
	syscall.EADDRINUSE, syscall.EAFNOSUPPORT, syscall.EACCES, syscall.EPERM, syscall.ENETDOWN,
}

func ours(err error) bool {
	if _, ok := errors.AsType[unresolvedError](err); ok {
		return true
	}
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains(localErrnos, errno)
}

// certificateFault reports whether either side rejected the other's certificate.
// The standby usually has the same certificates, so a failover would not help.
func certificateFault(err error) bool {
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return true
	}
	// crypto/tls does not export the type of an alert that the peer sent.
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "remote error" && strings.Contains(op.Err.Error(), "certificate")
}

// failure turns an error into evidence about the site, or into Unknown.
func failure(ctx context.Context, err error) Result {
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return Result{State: Unknown, Cause: "cancelled"}
	case ours(err):
		return Result{State: Unknown, Cause: err.Error()}
	case certificateFault(err):
		return Result{State: Unknown, Cause: err.Error(), Answered: true}
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return Result{State: Down, Cause: "timed out"}
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return Result{State: Down, Cause: "connection closed"}
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return Result{State: Down, Cause: err.Error()}
}
