//! `pando backup`

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use pando::node::front_end::FrontEndNode;
use pando::node::front_end::call::Call;
use pando::node::front_end::handle::FrontEndHandle;
use pando::node::front_end::listing::ScannedKey;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::port::Port;
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;
use pando::protocol::command::value::Value;
use pando::protocol::ids::Key;
use pando::protocol::pages::page::PageId;
use pando::protocol::pages::root::{Root, plain_kind};
use pando::protocol::pages::walk::{PageSource, TreeWalk};
use pando::transport::network::Network;
use time::UtcDateTime;

use super::archive::Writer;
use super::location::{Location, Place, name_for};
use super::sink::Sink;
use super::{CopiedKey, Window, persist};
use crate::cli::probe::{connect, probe_sites};
use crate::cli::terminal::{ProgressMeter, note, print};
use crate::commands::args::excerpt;
use crate::commands::db::SYSTEM_DATABASE;
use crate::config::{Config, Purpose};

/// A value with more in its pages is read by itself, and goes to the file as it comes.
const SMALL_PAGED_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    config: PathBuf,
    /// A file, s3://BUCKET/NAME, or - for standard output. One that exists is replaced only once the
    /// new one is whole. End it with / for a folder, in which the backup is named by its time
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Afterwards delete this deployment's older backups in the folder, so that this many are left
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    keep: Option<u16>,
    /// Print the totals as JSON
    #[arg(long)]
    json: bool,
}

/// A version of a key, and where its pages are to be had.
struct FoundVersion<'a> {
    value: Value,
    links: Vec<PageId>,
    paged_bytes: u64,
    source: Option<PageSource<'a, FrontEndHandle<Call>>>,
}

enum Reading {
    Absent,
    Whole(CopiedKey),
    Large(Key),
}

fn unreadable(key: &Key) -> String {
    format!("cannot read the key {:?}", excerpt(key.name(), 64))
}

async fn peek<'a>(
    node: &'a FrontEndNode<Call>,
    key: &Key,
) -> Result<Option<FoundVersion<'a>>, Failure> {
    let began = node.port.now().monotonic;
    Ok(match node.step(key, Step::Peek { with_data: true }).await? {
        StepReply::Holds(value, _) => value.map(|value| FoundVersion {
            value,
            links: Vec::new(),
            paged_bytes: 0,
            source: None,
        }),
        StepReply::HoldsPaged(value, _, group) => {
            let Root { links, bytes, .. } = Root::of(&value).ok_or(Failure::Unconfirmed)?;
            let source = Some(PageSource::new(&node.port, key.clone(), group, began));
            Some(FoundVersion { value, links, paged_bytes: bytes, source })
        }
        _ => return Err(Failure::TooSlow),
    })
}

async fn read_small(node: &FrontEndNode<Call>, key: &Key) -> Result<Reading, Failure> {
    let Some(found) = peek(node, key).await? else { return Ok(Reading::Absent) };
    if found.paged_bytes > SMALL_PAGED_BYTES as u64 {
        return Ok(Reading::Large(key.clone()));
    }
    let mut pages = Vec::new();
    if let Some(source) = &found.source {
        let mut walk = TreeWalk::new(source, &found.links, <_>::default());
        while !walk.is_done() {
            pages.extend(walk.next().await?);
        }
    }
    Ok(Reading::Whole(CopiedKey::new(key, found.value, pages)))
}

/// Copies one version of the key, however that changes meanwhile. The inner error is the file's.
async fn copy_large(
    node: &FrontEndNode<Call>,
    key: &Key,
    writer: &mut Writer<File>,
) -> Result<Result<()>, Failure> {
    let Some(found) = peek(node, key).await? else { return Ok(Ok(())) };
    let mut pages = Vec::new();
    if let Some(source) = &found.source {
        let mut walk = TreeWalk::new(source, &found.links, <_>::default());
        pages = walk.next().await?;
        while !walk.is_done() {
            if let Err(error) = writer.add_pages(key, pages) {
                return Ok(Err(error));
            }
            pages = walk.next().await?;
        }
    }
    Ok(writer.add(CopiedKey::new(key, found.value, pages)))
}

pub async fn run(args: Args) -> Result<()> {
    let network = Config::load(&args.config, Purpose::Administer)?.network;
    let name = name_for(&network.deployment, UtcDateTime::now());
    let (place, folder) = match Location::parse(&args.out)? {
        Location::One(place) => (place, None),
        Location::Folder(folder) => {
            // Wrong keys or a missing bucket then show before the work, not after it.
            folder.backups().await?;
            folder.remove_abandoned_files();
            (folder.place(&name), Some(folder))
        }
    };
    let is_piped = matches!(place, Place::Stream);
    ensure!(folder.is_some() || args.keep.is_none(), "--keep needs a folder; end --out with /");
    ensure!(!is_piped || !args.json, "--json and --out - would share standard output; drop one");
    let mut sink = Sink::create(&place).with_context(|| format!("cannot write {place}"))?;
    if let Err(error) = copy_all(&connect(&network).await?, &mut sink, &place).await {
        sink.abandon().await;
        return Err(error);
    }
    let totals = sink.finish().await.with_context(|| format!("cannot write {place}"))?;
    report_to_sites(&network).await;
    if let Some((folder, keep)) = folder.zip(args.keep) {
        let pruned = folder.prune(&network.deployment, &name, keep.into()).await;
        pruned.with_context(|| format!("{place} is whole, but older backups remain"))?;
    }
    if is_piped {
        note(format_args!("Backed up {totals}."));
        return Ok(());
    }
    print(args.json, &totals, || format!("Backed up {totals} to {place}."))
}

/// For their metric. A site that misses this at worst raises an alert.
async fn report_to_sites(network: &Network) {
    let (_, probes) = probe_sites(network).await;
    let controls = probes.into_iter().filter_map(|probe| probe.answer.ok());
    join_all(controls.map(async |(mut control, _)| control.report_backup().await)).await;
}

async fn copy_all(node: &FrontEndNode<Call>, sink: &mut Sink, place: &Place) -> Result<()> {
    let unwritable = || format!("cannot write {place}");
    let read = async |ScannedKey { key, .. }, size: usize| {
        (
            size,
            persist(async || read_small(node, &key).await).await.with_context(|| unreadable(&key)),
        )
    };
    let mut meter = ProgressMeter::new("{msg} {wide_bar} {percent}%, {eta} left")?;
    let mut first_hash = Some(0);
    while let Some(hash) = first_hash {
        let page = persist(async || node.queries.list(hash).await)
            .await
            .context("cannot list the keys")?;
        first_hash = page.end.map(|end| end.max(hash + 1));
        let mut keys = page.keys.into_iter().filter(|it| {
            it.key.database() <= SYSTEM_DATABASE
                && (it.value.is_some() || !it.is_certain)
                && first_hash.is_none_or(|end| it.key.hash() < end)
        });
        let mut large_keys = Vec::new();
        let mut window = Window::new();
        loop {
            while window.has_room()
                && let Some(span) = keys.next()
            {
                let size = span.value.as_ref().map_or(0, |value| match plain_kind(value.kind) {
                    kind if kind == value.kind => value.length as usize,
                    _ => SMALL_PAGED_BYTES,
                });
                window.start(size, read(span, size));
            }
            let Some((_, entry)) = window.next().await else { break };
            match entry? {
                Reading::Absent => {}
                Reading::Whole(entry) => sink.add(entry).await.with_context(unwritable)?,
                Reading::Large(key) => large_keys.push(key),
            }
        }
        for key in large_keys {
            let writer = &mut sink.writer;
            let checkpoint = writer.checkpoint().with_context(unwritable)?;
            let copy = async || match writer.go_back(checkpoint) {
                Ok(()) => copy_large(node, &key, writer).await,
                failed => Ok(failed),
            };
            persist(copy).await.with_context(|| unreadable(&key))?.with_context(unwritable)?;
            sink.send_on().await.with_context(unwritable)?;
        }
        let message = sink.writer.totals.to_string();
        let permille = first_hash.unwrap_or(u64::MAX) / (u64::MAX / 1000);
        meter.show(permille, 1000, &message, || format!("{message}, {}%", permille / 10));
    }
    Ok(())
}
