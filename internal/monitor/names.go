package monitor

import (
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/pages"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/status"
)

// The values that a Monitor takes and gives, so that its users need not know its parts.
//
//nolint:revive // Each is documented where it is defined.
type (
	Estate          = estate.Estate
	Site            = estate.Site
	Probe           = estate.Probe
	Place           = estate.Place
	Hook            = estate.Hook
	Request         = orders.Request
	Result          = orders.Result
	RefusedError    = orders.RefusedError
	BadRequestError = orders.BadRequestError
	Status          = status.Status
	SiteStatus      = status.SiteStatus
	ProbeStatus     = status.ProbeStatus
	BreakerStatus   = status.BreakerStatus
	Severity        = status.Severity
	Replication     = status.Replication
	Approval        = status.Approval
	PlannedStep     = status.PlannedStep
	Readiness       = readiness.Readiness
	Rehearsal       = readiness.Rehearsal
	Hold            = readiness.Hold
	Level           = readiness.Level
	History         = record.History
	Event           = record.Event
)

// The levels of a finding, the severities, the states that callers test for, and the keys of the pages that they raise or look for.
const (
	Pass        = readiness.Pass
	Warn        = readiness.Warn
	Fail        = readiness.Fail
	OK          = status.OK
	Warning     = status.Warning
	Critical    = status.Critical
	Held        = status.Held
	FailingOver = status.FailingOver
	FailedOver  = status.FailedOver
	StartKey    = pages.StartKey
	ChannelKey  = pages.ChannelKey
)

// States lists every state, and MemberKey gives the key of a page that is one member's own.
var (
	States    = status.States
	MemberKey = seat.MemberKey
)
