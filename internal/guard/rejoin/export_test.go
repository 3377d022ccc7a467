package rejoin

// OnStep has a job call step between any two changes to the disk.
func (j *Job) OnStep(step func()) { j.step = step }
