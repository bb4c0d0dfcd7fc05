//! Generates the gRPC code with protox, so that building needs no protoc.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["shoal.proto"], ["proto"])?;
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".shoal.v1.Frame.payload")
        .compile_fds(descriptors)?;
    Ok(())
}
