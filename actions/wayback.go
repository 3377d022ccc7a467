package actions

// Rejoiner is a Promote step that can make a site's database a replica of the other's. A failback
// runs the step that Rejoin returns for the old primary before its switchover, and for the other site after it.
//
// In that step's Move, From is the site that takes writes, and To the one that is to follow. Its Apply only asks, and
// its Verify fails until To follows and has caught up. Where a person must do the work, Apply fails for good and says how.
type Rejoiner interface {
	Rejoin() Step
}

// Restorer is a Step that leaves something changed which a move in the other direction does not change back. A failback
// ends with the step that Restore returns, once both sites are in their old roles and From has no traffic.
//
// That step's Move is the failback's own, so From is the standby. It puts back what Move.Kept holds, and nothing
// else. With nothing kept it does nothing. Kept is emptied when it is done.
type Restorer interface {
	Restore() Step
}
