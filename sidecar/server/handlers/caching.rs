//! `CLIENT TRACKING` and its relatives: one connection's side of client-side caching.

use bytes::Bytes;

use crate::commands::args::{Error, Result, excerpt, integer, keyword};
use crate::commands::db::key;
use crate::resp::reply::{Protocol, Reply};
use crate::server::action::{Action, TaskKind};
use crate::server::clients::Push;
use crate::server::invalidations::Invalidation;
use crate::server::session::{Session, TrackedReads, TrackingOptions};
use crate::server::tracking::MAX_PREFIXES;

/// The options as one `CLIENT TRACKING` gives them.
#[derive(Default)]
struct Given {
    redirect: Option<u64>,
    prefixes: Vec<Bytes>,
    broadcasts: bool,
    opts_in: bool,
    opts_out: bool,
}

impl<'a> Session<'a> {
    fn parse_tracking(&self, options: &[Bytes]) -> Result<Given> {
        let mut given = Given::default();
        let mut rest = options.iter();
        while let Some(word) = rest.next() {
            match keyword(word).as_str() {
                "bcast" => given.broadcasts = true,
                "optin" => given.opts_in = true,
                "optout" => given.opts_out = true,
                "prefix" => {
                    given.prefixes.push(key(0, rest.next().ok_or(Error::SYNTAX)?)?.name().clone())
                }
                "redirect" if given.redirect.is_some() => {
                    return Err(Error::fixed(
                        "ERR A client can only redirect to a single other client",
                    ));
                }
                "redirect" => {
                    let id = integer(rest.next().ok_or(Error::SYNTAX)?)? as u64;
                    let missing =
                        Error::fixed("ERR The client ID you want redirect to does not exist");
                    given.redirect = Some(self.server.clients.get(id).ok_or(missing)?.id);
                }
                "noloop" => {
                    return Err(Error::fixed(
                        "ERR Pando does not support NOLOOP, since one version of a key may hold the \
                         writes of several clients",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(given)
    }

    fn check_tracking(&self, given: &Given) -> Result<TrackedReads> {
        let current = self.tracking.as_ref().map(|it| it.reads);
        let is_switched = current == Some(TrackedReads::OptIn) && given.opts_out
            || current == Some(TrackedReads::OptOut) && given.opts_in;
        let problems = [
            (
                !given.broadcasts && !given.prefixes.is_empty(),
                "ERR PREFIX option requires BCAST mode to be enabled",
            ),
            (
                current.is_some_and(|it| (it == TrackedReads::Broadcast) != given.broadcasts),
                "ERR You can't switch BCAST mode on/off before disabling tracking for this client, \
                 and then re-enabling it with a different mode.",
            ),
            (
                given.broadcasts && (given.opts_in || given.opts_out),
                "ERR OPTIN and OPTOUT are not compatible with BCAST",
            ),
            (
                given.opts_in && given.opts_out,
                "ERR You can't specify both OPTIN mode and OPTOUT mode",
            ),
            (
                is_switched,
                "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, \
                 and then re-enabling it with a different mode.",
            ),
            (
                self.server.tracking.prefix_count() + given.prefixes.len() > MAX_PREFIXES,
                "ERR a sidecar's clients may track at most 1024 prefixes",
            ),
            (
                self.server.node.port.has_outdated_node(),
                "ERR keys cannot be tracked until every site and sidecar is upgraded",
            ),
        ];
        match problems.iter().find(|(holds, _)| *holds) {
            Some((_, message)) => Err(Error::fixed(message)),
            None if given.broadcasts => Ok(TrackedReads::Broadcast),
            None if given.opts_in => Ok(TrackedReads::OptIn),
            None if given.opts_out => Ok(TrackedReads::OptOut),
            None => Ok(TrackedReads::All),
        }
    }

    fn check_prefixes(&self, new: &[Bytes]) -> Result<()> {
        let existing = self.tracking.as_ref().map_or(&[][..], |it| &it.prefixes);
        for (index, prefix) in new.iter().enumerate() {
            for (others, what) in
                [(existing, "an existing"), (&new[index + 1..], "another provided")]
            {
                let overlaps =
                    |other: &&Bytes| other.starts_with(prefix) || prefix.starts_with(other);
                if let Some(other) = others.iter().find(overlaps) {
                    let [prefix, other] = [prefix, other].map(|it| excerpt(it, 128));
                    return Err(Error::new(format!(
                        "ERR Prefix '{prefix}' overlaps with {what} prefix '{other}'. Prefixes for a \
                         single client must not overlap."
                    )));
                }
            }
        }
        Ok(())
    }

    pub fn set_tracking(&mut self, switch: &str, options: &[Bytes]) -> Result<Action<'a>> {
        let mut given = self.parse_tracking(options)?;
        match switch {
            "on" => {}
            "off" => {
                self.stop_tracking();
                return Ok(Action::Reply(Reply::OK));
            }
            _ => return Err(Error::SYNTAX),
        }
        let reads = self.check_tracking(&given)?;
        self.check_prefixes(&given.prefixes)?;
        if given.broadcasts && given.prefixes.is_empty() {
            given.prefixes.push(Bytes::new());
        }
        let known = self.server.tracking.start(&self.client, &given.prefixes);
        let mut prefixes = self.tracking.take().map(|it| it.prefixes).unwrap_or_default();
        prefixes.extend(given.prefixes);
        prefixes.sort();
        prefixes.dedup();
        let redirect = given.redirect;
        self.tracking = Some(TrackingOptions { reads, prefixes, redirect, has_opted: false });
        self.client.info().redirect = Some(redirect.unwrap_or(0));
        Ok(self.task(TaskKind::Subscription, async move {
            known.await;
            Ok(Reply::OK)
        }))
    }

    pub fn set_caching(&mut self, answer: &str) -> Result {
        let options = self.tracking.as_mut().ok_or(Error::fixed(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN \
             or OPTOUT mode enabled",
        ))?;
        match (answer, options.reads) {
            ("yes", TrackedReads::OptIn) | ("no", TrackedReads::OptOut) => {
                options.has_opted = true;
                Ok(Reply::OK)
            }
            ("yes", _) => Err(Error::fixed(
                "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            )),
            ("no", _) => Err(Error::fixed(
                "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            )),
            _ => Err(Error::SYNTAX),
        }
    }

    pub fn redirect(&self) -> Reply {
        Reply::Integer(self.client.info().redirect.map_or(-1, |id| id as i64))
    }

    pub fn describe_tracking(&self) -> Reply {
        let options = self.tracking.as_ref();
        let flags: &[&str] = match options.map(|it| (it.reads, it.has_opted)) {
            None => &["off"],
            Some((TrackedReads::All, _)) => &["on"],
            Some((TrackedReads::Broadcast, _)) => &["on", "bcast"],
            Some((TrackedReads::OptIn, false)) => &["on", "optin"],
            Some((TrackedReads::OptIn, true)) => &["on", "optin", "caching-yes"],
            Some((TrackedReads::OptOut, false)) => &["on", "optout"],
            Some((TrackedReads::OptOut, true)) => &["on", "optout", "caching-no"],
        };
        let gone =
            options.and_then(|it| it.redirect).filter(|id| self.server.clients.get(*id).is_none());
        let flags = flags.iter().copied().chain(gone.map(|_| "broken_redirect"));
        Reply::map([
            ("flags", Reply::Set(flags.map(Reply::text).collect())),
            ("redirect", self.redirect()),
            ("prefixes", options.iter().flat_map(|it| &it.prefixes).map(Reply::text).collect()),
        ])
    }

    /// The bytes for this client. If it redirects, the invalidation goes to the other instead.
    pub fn deliver_invalidation(&self, invalidation: Invalidation) -> Bytes {
        let Some(options) = &self.tracking else { return Bytes::new() };
        let lists = match invalidation {
            Invalidation::Everything => vec![Reply::NilArray],
            Invalidation::Keys(names) if options.reads == TrackedReads::Broadcast => {
                vec![names.into_iter().map(Reply::Bulk).collect()]
            }
            Invalidation::Keys(names) => {
                names.into_iter().map(|name| Reply::Array(vec![Reply::Bulk(name)])).collect()
            }
        };
        let protocol = self.client_options.protocol;
        let push = |kind: &str, content| Reply::Push(vec![Reply::text(kind), content]);
        let pushes = match options.redirect.map(|id| (id, self.server.clients.get(id))) {
            Some((_, Some(other))) => {
                lists.into_iter().for_each(|keys| other.push(Push::Redirected(keys)));
                Vec::new()
            }
            _ if protocol == Protocol::Resp2 => Vec::new(),
            Some((id, None)) => vec![push("tracking-redir-broken", Reply::Integer(id as i64))],
            None => lists.into_iter().map(|keys| push("invalidate", keys)).collect(),
        };
        Reply::Several(pushes).encode(protocol)
    }
}
