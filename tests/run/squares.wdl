version 1.2

workflow squares {
  scatter (n in range(4)) {
    call square { n }
  }
  call add { numbers = square.result }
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
    Int result = read_int("result")
  }
  requirements {
    container: "tools"
  }
}

task add {
  input {
    Array[Int] numbers
  }
  command <<<
    echo $((~{sep(" + ", numbers)}))
  >>>
  output {
    Int sum = read_int(stdout())
  }
  requirements {
    container: "tools"
  }
}
