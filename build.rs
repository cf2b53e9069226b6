//! Links release builds with the scripts in `link`, which save some 5 MiB of resident memory.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=link");
    let setting = |name| env::var(name).unwrap_or_default();
    // The default linkers take the scripts. mold and gold do not.
    let flags = setting("CARGO_ENCODED_RUSTFLAGS");
    let has_own_linker = env::var_os("RUSTC_LINKER").is_some() || flags.contains("link");
    if setting("PROFILE") == "release"
        && setting("CARGO_CFG_TARGET_OS") == "linux"
        && !has_own_linker
    {
        for script in ["usual", "optional"] {
            println!(
                "cargo::rustc-link-arg-bins=-T{}/link/{script}.ld",
                setting("CARGO_MANIFEST_DIR")
            );
        }
    }
}
