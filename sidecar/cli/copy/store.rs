//! Writes copied keys into a deployment, each over whatever its key holds, and each in one step.

use anyhow::{Context, Result, ensure};
use pando::node::front_end::FrontEndNode;
use pando::node::front_end::call::Call;
use pando::node::front_end::handle::FrontEndHandle;
use pando::protocol::command::step::Step;
use pando::protocol::command::step_reply::StepReply;
use pando::protocol::ids::Key;
use pando::protocol::pages::attachment::Attachment;
use pando::protocol::pages::page::{Page, total_size};
use pando::protocol::pages::staging::Stager;
use tokio::sync::mpsc;

use super::{CopiedKey, CopiedPart, Totals, Window, persist};
use crate::cli::terminal::ProgressMeter;
use crate::commands::args::excerpt;

type KeyStager<'a> = Stager<'a, FrontEndHandle<Call>>;

fn unwritable(key: &Key) -> String {
    format!("cannot write the key {:?}", excerpt(key.name(), 64))
}

async fn stage<'a>(
    node: &'a FrontEndNode<Call>,
    stager: Option<KeyStager<'a>>,
    key: &Key,
    pages: Vec<Page>,
) -> Result<KeyStager<'a>> {
    let mut stager = match stager {
        Some(stager) => stager,
        None => persist(async || Stager::open(&node.port, key, None).await).await?,
    };
    persist(async || stager.stage(pages.clone()).await).await?;
    Ok(stager)
}

async fn put(
    node: &FrontEndNode<Call>,
    entry: CopiedKey,
    stager: Option<KeyStager<'_>>,
) -> Result<()> {
    let key = entry.key();
    let CopiedKey { value, pages, .. } = entry;
    let attachment = match stager {
        Some(stager) => stager.attach(pages),
        None => Attachment { pages, staged: None },
    };
    let put = Step::Put { expected: None, value: Some(value.clone()) };
    let reply =
        persist(async || node.step_with_pages(&key, put.clone(), &attachment).await).await?;
    if attachment.staged.is_some() && reply != StepReply::Done {
        // A try whose answer was lost may be what has used up the staged pages.
        let found = persist(async || node.step(&key, Step::Peek { with_data: true }).await).await?;
        ensure!(
            matches!(found, StepReply::HoldsPaged(held, ..) if held == value),
            "it was moved or replaced while its pages were being written"
        );
    }
    Ok(())
}

/// About `expected` keys will come.
pub async fn store(
    node: &FrontEndNode<Call>,
    mut parts: mpsc::Receiver<CopiedPart>,
    expected: u64,
) -> Result<Totals> {
    let write = async |entry: CopiedKey, stager, bytes_in_memory: usize| {
        let (key, size) = (entry.key(), entry.size());
        let written = put(node, entry, stager).await.with_context(|| unwritable(&key));
        (bytes_in_memory, written.map(|()| size))
    };
    let stopped = |totals: Totals| format!("stopped after {totals}; it is safe to run this again");
    let mut meter = ProgressMeter::new("{wide_bar} {pos}/{len} keys, {eta} left")?;
    let mut window = Window::new();
    let mut totals = Totals::default();
    let mut batch = Vec::<CopiedKey>::new().into_iter();
    let mut stager = None;
    loop {
        while window.has_room()
            && let Some(entry) = batch.next()
        {
            let bytes = entry.name.len() + entry.value.data.len() + total_size(&entry.pages);
            window.start(bytes, write(entry, stager.take(), bytes));
        }
        tokio::select! {
            Some(part) = parts.recv(), if window.has_room() => match part {
                CopiedPart::Keys(keys) => batch = keys.into_iter(),
                CopiedPart::PagesAhead(key, pages) => {
                    while let Some((_, written)) = window.next().await {
                        totals.add(written.with_context(|| stopped(totals))?);
                    }
                    let staged = stage(node, stager.take(), &key, pages).await;
                    stager = Some(staged.with_context(|| unwritable(&key)).with_context(|| stopped(totals))?);
                }
            },
            Some((_, written)) = window.next() => {
                totals.add(written.with_context(|| stopped(totals))?);
                meter.show(totals.keys, expected.max(totals.keys), "", || format!("{}/{expected} keys", totals.keys));
            }
            else => return Ok(totals),
        }
    }
}
