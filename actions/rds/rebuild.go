package rds

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// Rebuild implements takeover.Host. The old instance is renamed, not deleted: it may have writes that
// no other has. The new one then gets its name, and with that its ARN and its endpoint.
func (h host) Rebuild(ctx context.Context, site string) string {
	i := h[site]
	db, err := i.describe(ctx)
	if err == nil && db.source() != "" {
		return fmt.Sprintf("RDS has %s as a replica of %s, and it is %s. Wait until it streams, or see its events", i.name, db.source(), db.status())
	}
	const longestName = 63
	suffix := time.Now().UTC().Format("-old-20060102")
	aside := strings.TrimRight(i.name[:min(len(i.name), longestName-len(suffix))], "-") + suffix
	which := fmt.Sprintf("--region %s --db-instance-identifier %s", i.region, i.name)
	text := fmt.Sprintf("RDS cannot make an instance a replica. Set the old one aside with its data: aws rds modify-db-instance %s --new-db-instance-identifier %s --apply-immediately ; "+
		"once its name is free: aws rds create-db-instance-read-replica %[1]s --source-db-instance-identifier %[3]s%s", which, aside, i.other.arn, db.options())
	if err != nil {
		return fmt.Sprintf("%s ; add its class, subnet group, security groups and KMS key, which could not be read (%s)", text, err)
	}
	for _, group := range db.DBParameterGroups {
		if name := aws.ToString(group.DBParameterGroupName); !strings.HasPrefix(name, "default.") {
			text += fmt.Sprintf(" ; once that is available: aws rds modify-db-instance %s --db-parameter-group-name %s --apply-immediately ; and then: aws rds reboot-db-instance %[1]s", which, name)
		}
	}
	return text
}

// options are the flags that give a new replica the instance's size and place.
func (d description) options() (flags string) {
	add := func(flag, value string) {
		if value != "" {
			flags += " --" + flag + " " + value
		}
	}
	add("db-instance-class", aws.ToString(d.DBInstanceClass))
	if d.DBSubnetGroup != nil {
		add("db-subnet-group-name", aws.ToString(d.DBSubnetGroup.DBSubnetGroupName))
	}
	var groups []string
	for _, group := range d.VpcSecurityGroups {
		groups = append(groups, aws.ToString(group.VpcSecurityGroupId))
	}
	add("vpc-security-group-ids", strings.Join(groups, " "))
	add("kms-key-id", aws.ToString(d.KmsKeyId))
	if aws.ToBool(d.MultiAZ) {
		flags += " --multi-az"
	}
	if aws.ToBool(d.PubliclyAccessible) {
		return flags + " --publicly-accessible"
	}
	return flags + " --no-publicly-accessible"
}
