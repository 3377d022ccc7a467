package rescue

import "context"

// Run counts what was lost. It saves no rows yet, so any loss makes it incomplete.
func Run(ctx context.Context, job Job) (Summary, error) {
	s, err := Survey(ctx, job)
	s.Incomplete = !s.Empty()
	return s, err
}
