version 1.0

# Each shard writes a file for each word of its line, and the last task joins them all.
workflow count {
  input {
    Array[String] lines = ["a bb", "ccc", "dddd e ff"]
  }
  scatter (line in lines) {
    call split { input: line = line }
  }
  call gather { input: words = flatten(split.words) }
  output {
    Array[String] said = split.said
    String joined = gather.joined
  }
}

task split {
  input {
    String line
  }
  command <<<
    for word in ~{line}; do echo -n "$word," >"$word.word"; done
    sleep 10
    echo "split ~{line}"
  >>>
  output {
    Array[File] words = glob("*.word")
    String said = read_string(stdout())
  }
  runtime {
    docker: "tools"
    cpu: 1
    memory: "512 MB"
  }
}

task gather {
  input {
    Array[File] words
  }
  command <<<
    cat ~{sep=" " words}
  >>>
  output {
    String joined = read_string(stdout())
  }
  runtime {
    docker: "tools"
    memory: "512 MB"
  }
}
