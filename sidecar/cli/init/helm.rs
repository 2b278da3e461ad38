//! What `pando init --helm` adds: the chart's values and the Secrets of each region.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pando::plan::Plan;
use pando::plan::region::Region;
use pando::transport::tls::identity::Role;

use crate::cli::deployment::Deployment;

/// Within `out`. Each later plan gets a new one, since init never overwrites.
pub fn directory(out: &Path, is_later: bool) -> String {
    let later = (2..).map(|number| format!("helm-{number}")).find(|name| !out.join(name).exists());
    later.filter(|_| is_later).unwrap_or("helm".into())
}

/// A YAML scalar that holds exactly `text`, whatever is in it.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        ' '..='~' => c.into(),
        _ => format!("\\U{:08x}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// As a block that people can read, where YAML allows that.
fn block(text: &str, indent: usize) -> String {
    let is_plain = |c: char| c == '\n' || (' '..='~').contains(&c) || c.is_alphanumeric();
    if !text.chars().all(is_plain) || text.starts_with(char::is_whitespace) {
        return quoted(text);
    }
    let lines = text.lines().map(|line| format!("{:indent$}{line}", "").trim_end().to_owned());
    format!("|\n{}", lines.collect::<Vec<_>>().join("\n"))
}

/// The files of a Secret.
struct Secret {
    role: Role,
    files: [(&'static str, String); 3],
}

impl Secret {
    /// `None` if the deployment has issued no certificate under `name`.
    fn of(deployment: &Deployment, role: Role, name: &str) -> Option<Self> {
        let file = |ending| deployment.file(&format!("keys/{name}.{ending}")).map(String::from);
        let ca = deployment.authority.own.certificate.clone();
        Some(Self {
            role,
            files: [("ca.crt", ca), ("tls.crt", file("pem")?), ("tls.key", file("key")?)],
        })
    }

    fn entries(&self, indent: usize) -> String {
        let entry = |(name, text): &(_, String)| {
            format!("{:indent$}{name}: {}\n", "", block(text, indent + 2))
        };
        self.files.iter().map(entry).collect()
    }

    fn manifest(&self) -> String {
        format!(
            "---\napiVersion: v1\nkind: Secret\nmetadata:\n  name: pando-{}\ntype: kubernetes.io/tls\n\
             stringData:\n{}",
            self.role,
            self.entries(2)
        )
    }

    /// As an entry of `tls.initialSecrets`.
    fn value(&self) -> String {
        format!("    pando-{}:\n{}", self.role, self.entries(6))
    }
}

/// It ends within `tls`.
fn values(id: &str, plan: &Plan, region: &Region) -> String {
    let site = match plan.file().addresses.get(region) {
        Some(address) => format!(
            "  enabled: true\n  replicas: {}\n  port: {}\n  host: {}",
            plan.file().shards,
            address.port,
            quoted(&address.host)
        ),
        None => "  enabled: false".into(),
    };
    format!(
        "deployment: {}\nregion: {}\nregionSlug: {}\nsite:\n{site}\nplan: {}\n\
         tls:\n  siteSecret: pando-site\n  sidecarSecret: pando-sidecar\n",
        quoted(id),
        quoted(region.as_str()),
        quoted(&region.slug()),
        block(&plan.file().to_toml(), 2),
    )
}

/// To be called once the new nodes have their certificates.
pub fn add_files(deployment: &mut Deployment, directory: &str, plan: &Plan) -> Result<()> {
    plan.file().addresses.first_key_value().context(
        "--helm needs [addresses] in the plan: for each site, the host and UDP port at which the \
         other regions reach it",
    )?;
    let admin = Secret::of(deployment, Role::Admin, "admin");
    for region in plan.regions() {
        let slug = region.slug();
        ensure!(slug != "admin" || admin.is_none(), "--helm cannot serve a region named admin");
        let [site, sidecar] = [Role::Site, Role::Sidecar]
            .map(|role| Secret::of(deployment, role, &format!("{role}-{slug}")));
        let secrets = Vec::from_iter(site.iter().chain(&sidecar));
        let values = values(&deployment.id, plan, &region);
        let mut add =
            |kind, text| deployment.add_file(format!("{directory}/{slug}.{kind}.yaml"), text);
        if !secrets.is_empty() {
            add("secrets", secrets.iter().map(|it| it.manifest()).collect());
        }
        // A region that is installed already keeps its sidecars' certificate.
        if let Some(sidecar) = &sidecar {
            add("sidecar.secrets", sidecar.manifest());
            let admin = admin.as_ref().filter(|_| region == *operators_region(plan));
            let secrets = String::from_iter(secrets.into_iter().chain(admin).map(Secret::value));
            let admin =
                admin.map_or("", |_| "admin:\n  secret: pando-admin\n  startOnInstall: true\n");
            add("install", format!("{values}  initialSecrets:\n{secrets}{admin}"));
        }
        add("values", values);
    }
    if let Some(admin) = admin {
        deployment.add_file(format!("{directory}/admin.secrets.yaml"), admin.manifest());
    }
    Ok(())
}

/// Its release gets the operator's pod, and starts the deployment.
pub fn operators_region(plan: &Plan) -> &Region {
    &plan.sites()[0]
}
