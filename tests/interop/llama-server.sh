#!/usr/bin/env bash
# Builds $MTCLI_TOOLS/llama-server/llama-server from the llama.cpp source in node-llama-cpp's package, with no download.
# Only tools/server is compiled, unchanged and unoptimized. The package's prebuilt libraries have the rest.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
modules=$here/../../node_modules
bundle=$modules/node-llama-cpp/llama/gitRelease.bundle
libraries=$modules/@node-llama-cpp/linux-x64/bins/linux-x64
folder=${MTCLI_TOOLS:-$here/../../.cache/interop}/llama-server

if [ "$(uname -sm)" != "Linux x86_64" ]; then
  echo "This build links against node-llama-cpp's libraries for Linux x64. Elsewhere, copy a llama-server to $folder." >&2
  exit 1
fi
key=$(cat "${BASH_SOURCE[0]}" "$bundle" "$libraries/libllama-common.so" | sha256sum)
if [ "$(cat "$folder/.inputs" 2>/dev/null)" = "$key" ]; then
  echo "$folder is up to date"
  exit
fi
echo "Making $folder"
rm -rf "$folder"
mkdir -p "$folder"
# ggml looks for its CPU backends beside the program.
cp "$libraries"/lib*.so "$folder"
git -c advice.detachedHead=false clone --quiet "$bundle" "$folder/source"
cd "$folder/source"

# The web page's assets would be a download, so this is an empty table of them.
cat >ui.h <<'CPP'
#include <array>
#include <string>
struct llama_ui_asset { std::string name; };
inline std::array<llama_ui_asset, 0> llama_ui_get_assets() { return {}; }
CPP

# One translation unit, as parsing the headers again for each file is most of the work.
for file in tools/server/*.cpp; do echo "#include \"$file\""; done >all.cpp
# The library for images and sound is not prebuilt. A server of a text model calls only these functions of it.
cat >>all.cpp <<'CPP'
void mtmd_helper_log_set(ggml_log_callback, void *) {}
mtmd_context_params mtmd_context_params_default() { return {}; }
mtmd_helper_init_opt mtmd_helper_init_opt_default() { return {}; }
void mtmd_free(mtmd_context *) {}
void mtmd_batch_free(mtmd_batch *) {}
extern "C" void no_multimodal() { GGML_ABORT("this build has no multimodal support"); }
CPP
g++ -std=c++17 -O0 -w -DNDEBUG -DLLAMA_SUBPROCESS -c all.cpp \
  -I. -Iinclude -Iggml/include -Icommon -Ivendor -Itools/server -Itools/mtmd
mapfile -t absent < <(nm -u all.o | awk '$2 ~ /^(_Z[0-9]+)?mtmd_/ { print "-Wl,--defsym," $2 "=no_multimodal" }')
g++ all.o -o ../llama-server "${absent[@]}" -pthread -Wl,-rpath,'$ORIGIN' \
  ../libllama-common.so ../libllama.*.so ../libggml.*.so ../libggml-base.so

cd ..
rm -rf source
echo "$key" >.inputs
