//! The libFuzzer program. It writes `dictionary` and `seeds/` to the current folder as it starts.

#![no_main]

use std::{fs, io};

use shoal_fuzz::{check, seeds, words};

fn write_files() -> io::Result<()> {
    let escape = |word: &String| word.bytes().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let lines: Vec<String> = words().iter().map(|word| format!("\"{}\"\n", escape(word))).collect();
    fs::write("dictionary", lines.concat())?;
    fs::create_dir_all("seeds")?;
    seeds().iter().enumerate().try_for_each(|(number, seed)| fs::write(format!("seeds/{number}"), seed))
}

libfuzzer_sys::fuzz_target!(init: write_files().expect("the current folder is writable"), |input: &[u8]| {
    check(input);
});
