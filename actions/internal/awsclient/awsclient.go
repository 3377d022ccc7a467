// Package awsclient is what the AWS steps share: credentials, one attempt a call, and reading errors.
package awsclient

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Settings is the keys that every AWS step takes. Without keys, the SDK's default chain is used.
type Settings struct {
	AccessKeyID     string `toml:"access_key_id" is:"secret,word"`
	SecretAccessKey string `toml:"secret_access_key" is:"secret,word"`
	Profile         string `toml:"profile" is:"local"`
	// URL replaces the service's endpoint in every region.
	URL string `toml:"url" is:"url"`
}

// Config returns the configuration for a region. It reads no network: credentials are fetched at the first call.
func (s Settings) Config(problems *setup.Problems, region string) aws.Config {
	c := aws.Config{Region: region, HTTPClient: remote.Client(nil), Retryer: func() aws.Retryer { return aws.NopRetryer{} }}
	if s.URL != "" {
		c.BaseEndpoint = &s.URL
	}
	k := &keys{load: func() (aws.CredentialsProvider, error) {
		if s.AccessKeyID+s.SecretAccessKey != "" {
			return credentials.NewStaticCredentialsProvider(s.AccessKeyID, s.SecretAccessKey, ""), nil
		}
		chain, err := config.LoadDefaultConfig(context.Background(), config.WithRegion(region), config.WithSharedConfigProfile(s.Profile))
		return chain.Credentials, err
	}}
	var err error
	switch k.provider, err = k.load(); {
	case err != nil:
		problems.Addf("profile", "%s; correct it, or set access_key_id and secret_access_key", err)
	case s.AccessKeyID == "" && s.SecretAccessKey != "":
		problems.Addf("access_key_id", "missing; it goes with secret_access_key")
	case s.SecretAccessKey == "" && s.AccessKeyID != "":
		problems.Addf("secret_access_key", "missing; it goes with access_key_id")
	}
	c.Credentials, c.APIOptions = k, []func(*middleware.Stack) error{k.watch}
	return c
}

// Refusal is an error that AWS answered with.
type Refusal struct {
	Code, Message string
	// Unheard is true if the request was turned away before anything looked at what it asks for.
	Unheard bool
	err     error
}

func (r *Refusal) Error() string { return fmt.Sprintf("%s: %s", r.Code, r.Message) }
func (r *Refusal) Unwrap() error { return r.err }

// Call makes one call of an SDK client's method. AWS reports throttling, timeouts and some other passing states as HTTP 400.
func Call[In, Out, Options any](
	ctx context.Context, method func(context.Context, In, ...func(Options)) (Out, error), input In, passing ...string,
) (Out, error) {
	output, err := remote.Call(ctx, func(ctx context.Context) (Out, error) { return method(ctx, input) })
	failure, failed := errors.AsType[*actions.Failure](err)
	if answer, ok := errors.AsType[smithy.APIError](err); ok && failed {
		code := answer.ErrorCode()
		_, throttled := retry.DefaultThrottleErrorCodes[code]
		_, transient := retry.DefaultRetryableErrorCodes[code]
		_, fresh := errors.AsType[renewed](err)
		failure.Permanent = failure.Permanent && !throttled && !transient && !fresh && !slices.Contains(passing, code)
		failure.Err = &Refusal{Code: code, Message: answer.ErrorMessage(), Unheard: throttled || fresh, err: answer}
	}
	return output, err
}
