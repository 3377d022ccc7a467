package awsclient

import (
	"context"
	"errors"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"
)

// mostDoubts is how many calls in a row may have a key rejected before it is taken to be wrong.
const mostDoubts = 3

// keys is the credentials of a client. The SDK reads a shared file once, and keeps a
// session until its own clock says so; keys looks them up afresh when AWS rejects them.
type keys struct {
	load func() (aws.CredentialsProvider, error)

	mu       sync.Mutex
	provider aws.CredentialsProvider
	doubts   int
}

func (k *keys) Retrieve(ctx context.Context) (aws.Credentials, error) {
	k.mu.Lock()
	provider := k.provider
	k.mu.Unlock()
	return provider.Retrieve(ctx)
}

// renewed is the error of a call that is worth making again with the credentials as they are now.
type renewed struct{ error }

func (r renewed) Unwrap() error { return r.error }

// watch has every call's outcome judged.
func (k *keys) watch(stack *middleware.Stack) error {
	return stack.Initialize.Add(middleware.InitializeMiddlewareFunc("RenewCredentials", func(
		ctx context.Context, in middleware.InitializeInput, next middleware.InitializeHandler,
	) (middleware.InitializeOutput, middleware.Metadata, error) {
		out, metadata, err := next.HandleInitialize(ctx, in)
		return out, metadata, k.judge(err)
	}), middleware.Before)
}

func (k *keys) judge(err error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	var code string
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		code = refusal.ErrorCode()
	}
	switch code {
	case "ExpiredToken", "ExpiredTokenException", "InvalidToken", "RequestExpired", "RequestTimeTooSkewed":
		k.doubts = 0
	case "InvalidClientTokenId", "UnrecognizedClientException", "SignatureDoesNotMatch", "InvalidSignatureException":
		// The key may have been rotated, or our clock be wrong, which the SDK corrects from this reply.
		k.doubts++
	default:
		k.doubts = 0
		return err
	}
	if provider, err := k.load(); err == nil {
		k.provider = provider
	}
	if k.doubts > mostDoubts {
		return err
	}
	return renewed{err}
}
