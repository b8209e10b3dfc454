version 1.2

workflow squares {
  scatter (n in range(4)) {
    call square { n }
  }
  call add { files = square.result }
  output {
    Int sum = add.sum
  }
}

task square {
  input {
    Int n
  }
  command <<<
    echo $((~{n} * ~{n})) >result
  >>>
  output {
    File result = "result"
  }
  requirements {
    container: "tools"
  }
}

task add {
  input {
    Array[File] files
  }
  command <<<
    cat ~{sep(" ", files)} | awk '{ sum += $1 } END { print sum }'
  >>>
  output {
    Int sum = read_int(stdout())
  }
  requirements {
    container: "tools"
  }
}
