//! Why a site does not take writes.

use super::rollback::is_rolled_back;
use crate::protocol::site::SiteStatus;
use crate::protocol::site::standing::Standing;

pub(super) const REBUILDING: &str = "the site is being rebuilt, and votes when that is done";

/// Why a site does not take writes, with the remedy.
pub fn trouble(status: &SiteStatus, disk_is_full: bool, region: &str) -> Option<String> {
    Some(match (&status.failure, status.standing) {
        (Some(failure), _) if is_rolled_back(status) => format!(
            "the site has stopped voting: {failure}; put back the latest directory. Failing that, \
             move this one aside and run `pando rebuild --config ADMIN --site {region}`, but only \
             while `pando status` shows enough other sites up for a write"
        ),
        (Some(failure), _) => {
            format!("the site has stopped voting: {failure}; mend the disk and restart the site")
        }
        _ if status.has_wrong_clock => {
            "its clock disagrees with the other sites'; set it right, and the site votes again"
                .into()
        }
        _ if disk_is_full => "the disk is nearly full, so the site refuses new values; free some \
                              space, or lower site.min_free_bytes"
            .into(),
        (None, Standing::Blank) => format!(
            "the site has an empty disk and does not vote; to restore its data from the other \
             sites, run `pando rebuild --config ADMIN --site {region}`. A new deployment needs \
             `pando start` instead, and a new site `pando apply`"
        ),
        (None, Standing::Rebuilding) => REBUILDING.into(),
        (None, Standing::Voting) => return None,
    })
}
