//! Runs wasm-bindgen for `build`: `bindgen WASM FOLDER`.
//!
//! The tool must be of exactly the version that the Wasm was compiled with. As a dependency it is,
//! and nobody has to install it.

use std::{env, fs, path::PathBuf};

use anyhow::{Context, bail};
use wasm_bindgen_cli_support::Bindgen;

fn main() -> anyhow::Result<()> {
    let paths: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [wasm, folder] = &paths[..] else {
        bail!("usage: bindgen WASM FOLDER");
    };
    let mut output = Bindgen::new()
        .input_path(wasm)
        .no_modules(true)?
        .typescript(true)
        .omit_default_module_path(true)
        .remove_name_section(true)
        .remove_producers_section(true)
        .generate_output()?;
    // As an ES module the glue would hold one instance for good. As a function's body, it holds
    // one for each call. `js/instance.js` says why each client has its own.
    let (script, types) = (output.js(), output.ts().context("there are no types")?);
    let glue = format!("export function newGlue() {{\n{script}\nreturn wasm_bindgen;\n}}\n");
    let types = format!("{types}\nexport type {{ wasm_bindgen as Wasm }};\n{NEW_GLUE_TYPE}\n");
    fs::write(folder.join("glue.js"), glue)?;
    fs::write(folder.join("glue.d.ts"), types)?;
    output.wasm_mut().emit_wasm_file(folder.join("cbpir.wasm"))
}

const NEW_GLUE_TYPE: &str = "export function newGlue(): typeof wasm_bindgen;";
