# After a change to the .proto, run this here, and then `npm run format`:
#   npx --package @bufbuild/buf --package @bufbuild/protoc-gen-es buf generate
version: v2
inputs:
  - directory: proto
plugins:
  - local: protoc-gen-es
    out: generated
    opt: target=ts
