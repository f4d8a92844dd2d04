# Each file's go_package says where its code goes: the public model to
# messages/, the rest to the internal/ folder of the one package that uses it.
version: v2
plugins:
  - local: protoc-gen-go
    out: ../..
    opt: module=github.com/wakurouter/wakurouter
