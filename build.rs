//! Links release builds with `link.ld`, which saves some 3 MiB of resident memory.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=link.ld");
    let setting = |name| env::var(name).unwrap_or_default();
    // The default linkers take the script. mold and gold do not.
    let flags = setting("CARGO_ENCODED_RUSTFLAGS");
    let has_own_linker = env::var_os("RUSTC_LINKER").is_some() || flags.contains("link");
    if setting("PROFILE") == "release"
        && setting("CARGO_CFG_TARGET_OS") == "linux"
        && !has_own_linker
    {
        println!("cargo::rustc-link-arg-bins=-T{}/link.ld", setting("CARGO_MANIFEST_DIR"));
    }
}
