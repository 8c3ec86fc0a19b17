"""What Python's libraries make of the same input, as one line of JSON.

    token_ids.py encode MODEL REQUEST.json     ids, decoded text and rendered chats
    token_ids.py windows MODEL COUNT LENGTH TEXT...
    token_ids.py parquet RECORDS.json OUTPUT COMPRESSION ROWS_PER_GROUP
"""

import json
import sys
from pathlib import Path


def encode(model: str, request_file: str) -> object:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    request = json.loads(Path(request_file).read_text(encoding="utf-8"))
    return {
        "bos": tokenizer.bos_token_id,
        "eos": tokenizer.eos_token_id,
        "size": len(tokenizer),
        "ids": [tokenizer.encode(text) for text in request.get("texts", [])],
        "decoded": [
            [tokenizer.decode(ids, skip_special_tokens=skip) for skip in (False, True)]
            for ids in request.get("ids", [])
        ],
        "chats": [
            {
                "prompt": tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True),
                "ids": tokenizer.apply_chat_template(chat, return_dict=False),
            }
            for chat in request.get("chats", [])
        ],
    }


def windows(model: str, count: str, length: str, *text_files: str) -> object:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(model)
    size, wanted, results = int(length), int(count), []
    for text_file in text_files:
        with open(text_file, encoding="utf-8") as file:
            documents = [json.loads(line)["text"] for line in file] if text_file.endswith(".jsonl") else [file.read()]
        ids = [token for document in documents for token in tokenizer.encode(document)]
        full = [ids[start : start + size] for start in range(0, len(ids) - size + 1, size)]
        results.append({"ids": ids, "windows": full[:: max(1, len(full) // wanted)][:wanted]})
    return results


def parquet(records_file: str, output: str, compression: str, rows_per_group: str) -> object:
    import pyarrow
    import pyarrow.parquet

    table = pyarrow.Table.from_pylist(json.loads(Path(records_file).read_text(encoding="utf-8")))
    pyarrow.parquet.write_table(table, output, compression=compression, row_group_size=int(rows_per_group))
    return table.num_rows


if __name__ == "__main__":
    commands = {"encode": encode, "windows": windows, "parquet": parquet}
    print(json.dumps(commands[sys.argv[1]](*sys.argv[2:])))
