_wakurouter() {
	local words=() word i line
	# Bash splits --flag=value into three words.
	for ((i = 1; i <= COMP_CWORD; i++)); do
		word=${COMP_WORDS[i]}
		if ((i > 1)) && [[ $word == = || ${COMP_WORDS[i - 1]} == = && ${COMP_LINE:0:COMP_POINT} == *"=$word"* ]]; then
			words[${#words[@]} - 1]+=$word
		else
			words+=("$word")
		fi
	done
	COMPREPLY=()
	while IFS=$'\t' read -r line _; do
		if [[ $line == :file ]]; then
			compopt -o default
		elif [[ $COMP_WORDBREAKS == *=* ]]; then
			COMPREPLY+=("${line#*=}")
		else
			COMPREPLY+=("$line")
		fi
	done < <("${1/#\~/$HOME}" __complete "${words[@]}" 2>/dev/null)
}
complete -F _wakurouter wakurouter
