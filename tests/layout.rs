//! The rules of the source tree: imports form no cycle, name the module that defines a thing, and
//! keep I/O out of the protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module's path from its crate's root.
type Module = Vec<String>;
type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// The source of each module in a crate's folder, apart from tests.
fn modules(root: &str) -> BTreeMap<Module, String> {
    let mut found = BTreeMap::new();
    let mut folders = vec![(Path::new(env!("CARGO_MANIFEST_DIR")).join(root), Module::new())];
    while let Some((folder, parent)) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let module = match path.file_stem().unwrap().to_str().unwrap() {
                "tests" => continue,
                "lib" | "main" | "mod" => parent.clone(),
                name => [parent.clone(), vec![name.to_owned()]].concat(),
            };
            if path.is_dir() {
                folders.push((path, module));
            } else if path.extension().is_some_and(|it| it == "rs") {
                found.insert(module, fs::read_to_string(path).unwrap());
            }
        }
    }
    found
}

/// Every path that a `use` at the top level names.
fn used_paths(source: &str) -> Vec<Vec<&str>> {
    let statements = source.split("\nuse ").skip(1).map(|rest| rest.split(';').next().unwrap());
    let paths = statements.flat_map(|statement| {
        let (prefix, names) = statement.split_once("::{").unwrap_or((statement, ""));
        names.split(',').map(move |name| {
            let segments = prefix.split("::").chain(name.split("::"));
            segments.map(|it| it.trim_matches([' ', '\n', '}'])).collect()
        })
    });
    paths.collect()
}

/// The other modules of the crate that each one imports from.
fn imports(modules: &BTreeMap<Module, String>) -> Imports {
    let resolve = |from: &Module, path: Vec<&str>| {
        let mut target = from.clone();
        for segment in path {
            let child = [target.clone(), vec![segment.to_owned()]].concat();
            match segment {
                "crate" => target.clear(),
                "super" => _ = target.pop(),
                _ if modules.contains_key(&child) => target = child,
                _ => break,
            }
        }
        Some(target).filter(|target| target != from)
    };
    let targets =
        |from, source| used_paths(source).into_iter().filter_map(move |it| resolve(from, it));
    modules.iter().map(|(from, source)| (from.clone(), targets(from, source).collect())).collect()
}

/// The modules that are in a cycle, or import one that is.
fn in_cycles(mut imports: Imports) -> Vec<String> {
    while let Some(leaf) =
        imports.keys().find(|it| imports[*it].iter().all(|target| !imports.contains_key(target)))
    {
        imports.remove(&leaf.clone());
    }
    imports.keys().map(|module| module.join("::")).collect()
}

#[test]
fn a_cycle_is_noticed() {
    let modules = [("a", "\nuse crate::b::B;"), ("b", "\nuse super::{a, c};"), ("c", "")];
    let modules = modules.map(|(name, source)| (vec![name.to_owned()], source.to_owned()));
    assert_eq!(in_cycles(imports(&modules.into())), ["a", "b"]);
}

#[test]
fn imports_form_no_cycle() {
    for root in ["src", "sidecar"] {
        assert_eq!(in_cycles(imports(&modules(root))), [""; 0], "in {root}");
    }
}

#[test]
fn the_layers_of_the_library_form_no_cycle() {
    let mut layers = Imports::new();
    for (from, targets) in imports(&modules("src")).into_iter().filter(|it| !it.0.is_empty()) {
        let others = targets.iter().filter(|it| it.first() != from.first());
        layers.entry(from[..1].to_vec()).or_default().extend(others.map(|it| it[..1].to_vec()));
    }
    assert_eq!(in_cycles(layers), [""; 0]);
}

#[test]
fn nothing_is_re_exported() {
    for (module, source) in modules("src").into_iter().chain(modules("sidecar")) {
        let re_export = source.lines().find(|it| it.starts_with("pub") && it.contains(" use "));
        assert_eq!(re_export, None, "in {module:?}");
    }
}

#[test]
fn the_protocol_has_no_sockets_disks_clocks_or_randomness() {
    let library = modules("src");
    let protocol = library.iter().filter(|(it, _)| it.first().is_some_and(|it| it == "protocol"));
    for (module, source) in protocol {
        for banned in ["tokio::", "quinn::", "sled::", "rand::", "std::fs", "Instant", "SystemTime"]
        {
            assert!(!source.contains(banned), "{module:?} uses {banned}");
        }
    }
}

#[test]
fn only_one_file_has_unsafe_code() {
    let all = ["src", "sidecar", "loadtest"].into_iter().flat_map(modules);
    let exempt = all.filter(|(_, source)| source.contains("unsafe_code"));
    assert_eq!(Vec::from_iter(exempt.map(|(module, _)| module.join("::"))), ["storage::pwrite"]);
}
